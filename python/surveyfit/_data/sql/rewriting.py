"""An expression's logic and arithmetic, respelled so that Polars computes what was meant.

Only conditions and arithmetic are taken apart. Any other SQL passes through as it was written.
"""

import itertools
from collections.abc import Collection
from functools import cache

import polars as pl

from surveyfit._data.sql.comparisons import Comparer
from surveyfit._data.sql.dates import as_dates, has_dates, sorts_as_dates
from surveyfit._data.sql.operands import Data, Operand
from surveyfit._data.sql.tokens import Token, Tokens, written
from surveyfit._errors import SurveyError

_SEPARATORS = (",", "when", "then", "else", "as", "from", "for", "where")
_CONNECTIVES = {"and": "AND", "&&": "AND", "or": "OR", "xor": "XOR"}
_SYMBOLS = {"&": "AND", "|": "OR", "||": "OR"}
_COMPARISONS = {"==": "=", "!=": "<>", "~=": "<>", "^=": "<>"} | {
    sign: sign for sign in ("=", "<>", "<", "<=", ">", ">=", "<=>")
}
_PATTERNS = ("like", "ilike", "rlike", "regexp", "~", "~*", "!~", "!~*", "~~", "!~~", "^@")
_RELATIONS = (*_COMPARISONS, *_PATTERNS, "between", "in", "is")
_POWERS = ("^", "**")
_ARITHMETIC = ("+", "-", "*", "/", "//", "%", *_POWERS)
_OF_DATES = ("year", "quarter", "month", "day")
_EXTREMES = ("greatest", "least", "min", "max")


def _split(tokens: Tokens, at: Collection[str]) -> tuple[list[Tokens], list[str]]:
    """The parts, and the operator between each two. BETWEEN keeps its own AND."""
    parts: list[Tokens] = [()]
    joints: list[str] = []
    awaits_and = False
    for token in tokens:
        last = parts[-1][-1].key if parts[-1] else ""
        belongs = (awaits_and and token.key == "and") or (last, token.key) == ("distinct", "from")
        if token.key in at and not belongs:
            parts.append(())
            joints.append(token.key)
        else:
            parts[-1] += (token,)
        awaits_and = token.key == "between" or (awaits_and and token.key != "and")
    return parts, joints


def _joined(parts: list[str], joints: list[str]) -> str:
    return " ".join(itertools.chain(*zip(parts, [*joints, ""], strict=True))).strip()


def _is_negated(tokens: Tokens) -> bool:
    return len(tokens) > 1 and tokens[0].key in ("not", "!")


def _is_condition(tokens: Tokens) -> bool:
    return _is_negated(tokens) or any(token.key in _RELATIONS for token in tokens)


class Rewriter:
    def __init__(self, data: Data) -> None:
        self.data, self.compare = data, Comparer(data)
        # Looking twice at each level of a nest would take exponential time.
        self._value = cache(self._with_groups_rewritten)

    def expression(self, tokens: Tokens) -> str:
        parts, joints = _split(tokens, _SEPARATORS)
        return _joined([self._logic(part) for part in parts], joints)

    def _typed(self, tokens: Tokens) -> Operand:
        return self.data.operand(self.expression(tokens), tokens)

    def _logic(self, tokens: Tokens) -> str:
        parts, joints = _split(tokens, _CONNECTIVES)
        if not joints:
            return self._symbols(tokens)
        operands = [self.data.operand(self._symbols(part), part) for part in parts]
        truths = [self._truth(each) for each in operands]
        # Among columns of 0 and 1 alone, the result is 0 or 1 too.
        if all(each.dtype.is_integer() for each in operands):
            truths = [each.sql for each in operands]
        return _joined(truths, [_CONNECTIVES[joint] for joint in joints])

    def _is_flag(self, operand: Operand) -> bool:
        is_numeric = operand.dtype.is_numeric() and not operand.is_number
        return is_numeric and set(self.data.values(operand).head(3)) <= {0, 1}

    def _truth(self, operand: Operand) -> str:
        """Polars would combine numbers bit by bit."""
        if self._is_flag(operand):
            return f"({operand.sql} = 1)"
        if operand.dtype.is_numeric() or operand.is_text:
            raise SurveyError(
                f"{operand} is not a condition. Write each comparison in full, as in "
                "x = 1 OR x = 2, or list the values, as in x IN (1, 2)."
            )
        return operand.sql

    def _symbols(self, tokens: Tokens) -> str:
        """Between conditions &, | and || are logic. Polars binds them before any comparison."""
        parts, joints = _split(tokens, _SYMBOLS)
        if not joints:
            return self._condition(tokens)
        conditions = sum(map(_is_condition, parts))
        if set(joints) == {"||"} and conditions == 1:
            bare = [self._typed(part) for part in parts if not _is_condition(part)]
            if all(each.dtype != pl.Boolean for each in bare):
                return self._condition(tokens)
        operands = [self.data.operand(self._condition(part), part) for part in parts]
        if not conditions and all(each.dtype != pl.Boolean for each in operands):
            return _joined([each.sql for each in operands], joints)
        if conditions == 1 and _is_condition(parts[-1]) and operands[0].dtype.is_integer():
            mask, _ = _split(parts[-1], _RELATIONS)
            if [token.kind for token in mask[0]] == ["number"] and len(mask) == 2:
                return self._condition(tokens)
            if not self._is_flag(operands[0]) or set(joints) != {"&"}:
                advice = (
                    f"For bits write ({operands[0]} {joints[0]} ...) in brackets, and for "
                    f"conditions {operands[0]} <> 0 {_SYMBOLS[joints[0]]} ..."
                )
                if len(mask) != 2 or not self._operand(mask[0]).dtype.is_integer():
                    raise SurveyError(f"{joints[0]} may join bits or conditions here. {advice}")
                self.data.warn(f"{joints[0]} is taken to join bits. {advice}")
                return self._condition(tokens)
        return _joined([self._truth(each) for each in operands], [_SYMBOLS[j] for j in joints])

    def _condition(self, tokens: Tokens) -> str:
        if _is_negated(tokens):
            return f"NOT {self._condition(tokens[1:])}"
        parts, joints = _split(tokens, _RELATIONS)
        if not joints:
            return self._arithmetic(tokens)
        if not all(parts):
            return written(tokens)
        if len(joints) > 1 and any({*joints} <= way for way in ({"<", "<="}, {">", ">="})):
            pairs = itertools.pairwise(map(self._operand, parts))
            links = [self.compare.pair(a, j, b) for (a, b), j in zip(pairs, joints, strict=True)]
            return f"({' AND '.join(links)})"
        negated = [len(part) > 1 and part[-1].key == "not" for part in parts]
        parts = [part[:-1] if no else part for part, no in zip(parts, negated, strict=True)]
        left = self._operand(parts[0])
        for k, joint in enumerate(joints):
            follows_comparison = k > 0 and joints[k - 1] in _COMPARISONS and joint != "is"
            if follows_comparison and self._operand(parts[k + 1]).dtype != pl.Boolean:
                raise SurveyError(
                    "One comparison follows another. Join them with AND or OR, as in "
                    "a = b AND b = c, or put brackets around the first."
                )
            sql = self._relation(left, joint, parts[k + 1])
            left = Operand(f"(NOT ({sql}))" if negated[k] else f"({sql})", tokens, pl.Boolean())
        return left.sql

    def _relation(self, left: Operand, joint: str, right: Tokens) -> str:
        keys = [token.key for token in right]
        if joint in _COMPARISONS and keys[0] not in ("any", "all", "some"):
            return self.compare.pair(left, _COMPARISONS[joint], self._operand(right))
        if joint == "between" and len(ends := _split(right, ["and"])[0]) == 2:
            return self.compare.between(left, *map(self._operand, ends))
        if joint == "in" and keys == ["("] and right[0].inside:
            members, _ = _split(right[0].inside, [","])
            return self.compare.among(left, [self._typed(member) for member in members])
        if joint == "is" and "from" in keys:
            same = self.compare.pair(left, "<=>", self._operand(right[keys.index("from") + 1 :]))
            return same if keys[0] == "not" else f"NOT ({same})"
        if joint == "is":
            return f"{self.compare.known(left)} IS {written(right)}"
        return f"{left.sql} {_COMPARISONS.get(joint, joint)} {self._arithmetic(right)}"

    def _operand(self, tokens: Tokens) -> Operand:
        return self.data.operand(self._arithmetic(tokens), tokens)

    def _arithmetic(self, tokens: Tokens) -> str:
        parts, joints = _split(tokens, _ARITHMETIC)
        if not joints:
            return self._value(tokens)
        operands = [self.data.operand(self._value(part), part) for part in parts]
        if {*joints} == {"+"} and all(each.is_text for each in operands):
            self.data.warn("+ joins texts. To add, write CAST(x AS DOUBLE).")
            return _joined([each.sql for each in operands], joints)
        texts = [self._widened(each, "/" in joints) for each in operands]
        while powers := [k for k, joint in enumerate(joints) if joint in _POWERS]:
            k = powers[0]
            # A signed exponent has an empty part before its sign.
            end = k + 1 if texts[k + 1] else k + 2
            if end in powers:
                raise SurveyError("A power of a power needs brackets, as in (a ^ b) ^ c.")
            exponent = _joined(texts[k + 1 : end + 1], joints[k + 1 : end])
            texts[k : end + 1] = [f"POWER(CAST({texts[k]} AS DOUBLE), {exponent})"]
            del joints[k:end]
        return _joined(texts, joints)

    def _widened(self, operand: Operand, divides: bool) -> str:
        """Small integers wrap around, and Polars rounds a quotient of decimals to six places."""
        dtype = operand.dtype
        if divides and dtype.is_decimal():
            return f"CAST({operand.sql} AS DOUBLE)"
        is_wide = dtype in (pl.Int64, pl.Int128, pl.UInt128) or operand.is_number
        if dtype == pl.Boolean or (dtype.is_integer() and not is_wide):
            return f"CAST({operand.sql} AS {'HUGEINT' if dtype == pl.UInt64 else 'BIGINT'})"
        if operand.is_text and operand.literal is None:
            if has_dates(self.data.values(operand)):
                return as_dates(operand, self.data).sql
            return self.compare.as_numbers(operand)
        return operand.sql

    def _with_groups_rewritten(self, tokens: Tokens) -> str:
        keys = [token.key for token in tokens]
        if keys[-2:] == ["::", "date"]:
            return f"CAST({self._dates(tokens[:-2])} AS DATE)"
        texts = []
        for function, token in zip(["", *keys], tokens, strict=False):
            if token.key == "case" and token.kind == "group":
                texts.append(token.around(self._case(token.inside)))
            elif token.kind == "group":
                texts.append(self._call(function, token, texts))
            else:
                texts.append(token.text)
        return " ".join(texts)

    def _call(self, function: str, group: Token, before: list[str]) -> str:
        """The brackets after a function. `before` ends with its name."""
        parts, joints = _split(group.inside, _SEPARATORS)
        if function in ("over", "position"):
            # Their BETWEEN and IN are no conditions.
            return written((group,))
        if function == "date" and not joints and has_dates(self._texts(parts[0])):
            before[-1] = "CAST"
            return f"({self._dates(parts[0])} AS DATE)"
        target = written(parts[1]) if function == "cast" and joints == ["as"] else ""
        if target.lower() in ("date", "timestamp"):
            return f"({self._dates(parts[0])} AS {target})"
        if (function in _OF_DATES and not joints) or function in ("extract", "date_part"):
            return f"({_joined([*map(written, parts[:-1]), self._dates(parts[-1])], joints)})"
        if function in ("power", "pow") and joints == [","]:
            return f"(CAST({self._logic(parts[0])} AS DOUBLE), {self._logic(parts[1])})"
        if function in _EXTREMES:
            return f"({_joined([self._ordered(part) for part in parts], joints)})"
        return group.around(self.expression(group.inside))

    def _dates(self, tokens: Tokens) -> str:
        operand = self._typed(tokens)
        return as_dates(operand, self.data).sql if operand.is_text else operand.sql

    def _texts(self, tokens: Tokens) -> pl.Series:
        operand = self._typed(tokens)
        return self.data.values(operand) if operand.is_text else pl.Series(dtype=pl.String)

    def _ordered(self, tokens: Tokens) -> str:
        values = self._texts(tokens)
        is_misordered = has_dates(values) and not sorts_as_dates(values)
        return self._dates(tokens) if is_misordered else self.expression(tokens)

    def _case(self, tokens: Tokens) -> str:
        parts, joints = _split(tokens, ("when", "then", "else"))
        subject = self._typed(parts[0]) if parts[0] else None
        texts = [""]
        for joint, part in zip(joints, parts[1:], strict=True):
            if joint != "when":
                texts.append(self._logic(part))
            elif subject is None:
                texts.append(self._truth(self._typed(part)))
            else:
                texts.append(self.compare.pair(subject, "=", self._typed(part)))
        return _joined(texts, joints)
