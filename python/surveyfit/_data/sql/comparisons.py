"""Comparisons between values of any types: rightly, or refused with the spelling to use."""

import re

import polars as pl

from surveyfit._data.sql.dates import compared_dates, has_dates, is_iso_prefix, sorts_as_dates
from surveyfit._data.sql.operands import Data, Operand
from surveyfit._data.sql.tokens import quoted
from surveyfit._errors import SurveyError, nearest

_NUMBER = r"^\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)\s*$"
_TIME = r"(?i)^[0-9]{1,2}:[0-9]{2}(:[0-9]{2})?( ?[ap]m)?$"
_PADDED_TIME = r"^[0-9]{2}:[0-9:]+$"
_BARE_DATE = re.compile(r"(19|20)\d\d([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(19|20)\d\d")
_NAN = "CAST('NaN' AS DOUBLE)"
# Each guard against NaN doubles the copies of what is inside it.
_MOST_NESTED_GUARDS = 3
_EQUALITIES = ("=", "<>", "<=>")


def _strays(values: pl.Series) -> pl.Series:
    return values.filter(~values.str.contains(_NUMBER))


def _numbers(values: pl.Series) -> pl.Series:
    return values.str.strip_chars().cast(pl.Float64, strict=False)


class Comparer:
    def __init__(self, data: Data) -> None:
        self.data = data

    def pair(self, left: Operand, sign: str, right: Operand) -> str:
        if (left.is_null or right.is_null) and sign != "<=>":
            if sign not in _EQUALITIES:
                raise SurveyError(f"Nothing is {sign} NULL. Write IS NULL or IS NOT NULL.")
            other = left if right.is_null else right
            return f"{self.known(other)} IS {'NOT NULL' if sign == '<>' else 'NULL'}"
        first, second = self._alike(left, sign, right)
        return f"{first} {sign} {second}"

    def between(self, value: Operand, low: Operand, high: Operand) -> str:
        if low.is_number and high.is_number:
            first, second = (float(str(end).replace(" ", "")) for end in (low, high))
            if first > second:
                raise SurveyError(f"The lower limit comes first: BETWEEN {high} AND {low}.")
        (above, start), (below, end) = self._alike(value, ">=", low), self._alike(value, "<=", high)
        if above == below:
            return f"{above} BETWEEN {start} AND {end}"
        return f"{above} >= {start} AND {below} <= {end}"

    def among(self, value: Operand, members: list[Operand]) -> str:
        lists: dict[str, list[str]] = {}
        for member in members:
            ends = re.fullmatch(r"(\d+) - (\d+)", str(member))
            if ends and int(ends[1]) < int(ends[2]):
                raise SurveyError(f"{member} subtracts. Write BETWEEN {ends[1]} AND {ends[2]}.")
            if not member.is_null:
                first, second = self._alike(value, "=", member)
                lists.setdefault(first, []).append(second)
        tests = [f"{first} IN ({', '.join(seconds)})" for first, seconds in lists.items()]
        return " OR ".join(tests + [self.pair(value, "=", m) for m in members if m.is_null][:1])

    def known(self, operand: Operand) -> str:
        """NaN is missing, as in every analysis. To Polars it is the largest number."""
        needs_guard = (
            operand.dtype.is_float()
            and not operand.is_number
            and "'nan'" not in self.data.text.lower()
            and operand.sql.count(_NAN) <= _MOST_NESTED_GUARDS
        )
        return f"NULLIF({operand.sql}, {_NAN})" if needs_guard else f"({operand.sql})"

    def as_numbers(self, text: Operand) -> str:
        values = self.data.values(text)
        if len(strays := _strays(values)):
            if text.literal is not None:
                raise SurveyError(f"{text} is text, and is compared with numbers. Write a number.")
            raise SurveyError(
                f"{text} holds text such as {strays[0]!r}, and is used as a number. Put values "
                f"in single quotes, as in {text} = {quoted(strays[0])}, or list a text that "
                "means missing in missing=."
            )
        if text.literal is not None:
            return text.literal
        # Long codes would lose digits as doubles.
        is_whole = values.str.strip_chars().cast(pl.Int64, strict=False).null_count() == 0
        return f"CAST(TRIM({text.as_text}) AS {'BIGINT' if is_whole else 'DOUBLE'})"

    def _alike(self, left: Operand, sign: str, right: Operand) -> tuple[str, str]:
        """The two sides in one type."""
        left, right = self._unquoted(left, right), self._unquoted(right, left)
        for one, other in ((left, right), (right, left)):
            self._refuse_unlike(one, other)
        if left.is_text and right.is_text:
            return self._texts(left, sign, right)
        for text, other, is_left in ((left, right, True), (right, left, False)):
            if text.is_text and other.dtype in (pl.Date, pl.Datetime):
                return compared_dates(left, right, self.data)
            if text.is_text and other.dtype.is_numeric():
                sides = self._codes_as_numbers(text, sign), self.known(other)
                return sides if is_left else sides[::-1]
            is_midnight = text.dtype == pl.Datetime and other.sql.lower().startswith("date '")
            if is_midnight and sign not in (("<", ">=") if is_left else (">", "<=")):
                self.data.warn(
                    f"{other} is that day's midnight. For all of the day, leave out DATE."
                )
        return self._plain(left), self._plain(right)

    def _plain(self, operand: Operand) -> str:
        is_written_out = operand.is_number or operand.literal is not None
        return operand.sql if is_written_out else self.known(operand)

    def _unquoted(self, operand: Operand, other: Operand) -> Operand:
        """Double quotes name a column in SQL, and a value nearly everywhere else."""
        if len(operand.tokens) != 1 or other.dtype == pl.Null or other.is_number:
            return operand
        [token] = operand.tokens
        is_column = token.value in self.data.columns
        if token.kind == "word" and token.key in ("na", "nan", "none") and not is_column:
            raise SurveyError(f"{operand} is not SQL. Write {other} IS NULL, or IS NOT NULL.")
        if not token.text.startswith('"') or other.literal is not None:
            return operand
        occurs = other.is_text and token.value in self.data.values(other)
        if is_column:
            if occurs:
                self.data.warn(
                    f"{operand} is the column. For the value, write {quoted(token.value)}."
                )
            return operand
        alone = pl.Series([token.value])
        if occurs or has_dates(alone) or _strays(alone).is_empty():
            return operand.as_literal(token.value)
        raise SurveyError(
            f"The data has no column {token.value!r}. For a value, write {quoted(token.value)} in "
            f"single quotes. {nearest(token.value, self.data.frame.columns)}"
        )

    def _refuse_unlike(self, one: Operand, other: Operand) -> None:
        if _BARE_DATE.fullmatch(bare := str(other).replace(" ", "")):
            raise SurveyError(f"{bare} is arithmetic. Write a date in quotes: {quoted(bare)}.")
        if one.dtype.is_temporal() and other.dtype.is_numeric():
            example = {pl.Duration: "INTERVAL '30 days'", pl.Time: "TIME '09:30:00'"}.get(
                one.dtype.base_type(), "'2024-03-01'"
            )
            raise SurveyError(
                f"{one} is a {str(one.dtype.base_type()).lower()}, and {other} is a number. "
                f"Compare it with a value such as {example}."
            )

    def _codes_as_numbers(self, text: Operand, sign: str) -> str:
        sql, values = self.as_numbers(text), self.data.values(text)
        may_clash = sign in _EQUALITIES and "DOUBLE" in sql
        if may_clash and len(twins := values.filter(_numbers(values).is_duplicated())):
            raise SurveyError(
                f"{text} has codes, such as {twins[0]!r}, that equal others as numbers. "
                f"Write the code in quotes, as in {text} = {quoted(twins[0])}."
            )
        return sql

    def _texts(self, left: Operand, sign: str, right: Operand) -> tuple[str, str]:
        as_written = left.sql, right.sql
        column, other = (right, left) if left.literal is not None else (left, right)
        by_order = sign not in _EQUALITIES
        # Plain words need no look at the data, and levels have an order of their own.
        is_word = other.literal is not None and not re.search("[0-9]", other.literal)
        if (is_word and not by_order) or (by_order and column.dtype == pl.Enum):
            return as_written
        values, others = self.data.values(column), self.data.values(other)
        if values.is_empty() or others.is_empty():
            return as_written
        # With a year of two digits, a value alone could as well be a code, such as 01.11.12.
        wants_dates = by_order and has_dates(others) and others.str.contains("[0-9]{4}").any()
        if wants_dates or has_dates(values):
            if is_iso_prefix(other.literal or "") and sorts_as_dates(values):
                return as_written
            try:
                return compared_dates(left, right, self.data)
            except SurveyError:
                # Texts of one layout are equal as dates just when they are equal as texts.
                if by_order or (has_dates(others) and not _shapes(others) <= _shapes(values)):
                    raise
                return as_written
        both = pl.concat([values, others])
        are_times = by_order and both.str.contains(_TIME).all()
        if are_times and not both.str.contains(_PADDED_TIME).all():
            raise SurveyError(
                f"{column} holds times as text, such as {values[0]!r}. Give their format, as in "
                f"TIME({column}, '%H:%M') {sign} TIME '09:30:00'."
            )
        if len(_strays(others)):
            return as_written
        if by_order and self._orders_as_numbers(column, other):
            return self.as_numbers(left), self.as_numbers(right)
        if not by_order and other.literal is not None and other.literal not in values:
            padded = values.filter(_numbers(values) == _numbers(others)[0])
            if len(padded) == 1:
                sides = column.sql, quoted(padded[0])
                return sides if column is left else (sides[1], sides[0])
        return as_written

    def _orders_as_numbers(self, column: Operand, other: Operand) -> bool:
        """For texts compared by order with numbers in text, where '10' comes before '9'."""
        values, others = self.data.values(column), self.data.values(other)
        strays = _strays(values)
        if other.literal is None:
            return strays.is_empty()
        codes, number = values.filter(_numbers(values).is_not_null()), _numbers(others)[0]
        as_text = (codes < other.literal).append(codes == other.literal)
        if as_text.equals((_numbers(codes) < number).append(_numbers(codes) == number)):
            if len(strays):
                self.data.warn(
                    f"{column} is compared as text, as it has values like {strays[0]!r}."
                )
            return False
        if strays.is_empty() and codes.str.len_chars().n_unique() == 1:
            # Codes of one width may be meant to be compared by their first digits.
            raise SurveyError(
                f"{column} holds codes such as {codes[0]!r}, which {other} divides differently as "
                f"text and as a number. Write {other.literal} without quotes, or with as many "
                "digits as the codes have."
            )
        return True


def _shapes(values: pl.Series) -> set[str]:
    return set(values.str.replace_all("[0-9]", "0").str.replace_all(r"\pL", "a").unique())
