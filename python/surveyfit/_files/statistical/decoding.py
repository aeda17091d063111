"""Text in files that declare no encoding, or the wrong one."""

import codecs
from contextlib import suppress

import polars as pl

from surveyfit._errors import SurveyError, warn
from surveyfit._files.text import require_encoding

# Windows-1252 as browsers and polars-readstat have it, with a character for every byte.
WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
LATIN = bytes(range(256)).decode("latin-1")
# Polars reads lines several times faster than it splits a text, but takes longer to start.
_FEWEST_FOR_LINES = 1 << 12
_UNKNOWN = "\ufffd"
# The start of an accented letter or a curly quote in UTF-8, as Windows-1252 shows it.
_BEGUN = "([ÂÃÄÅ]|â€?)$"


class Decoder:
    """In the encoding that the user states, or the file declares, or UTF-8, or Windows-1252."""

    def __init__(self, stated: str | None, declared: str | None) -> None:
        if stated is not None:
            require_encoding(stated)
            if b"a\0".decode(stated, "replace") != "a\0":
                raise SurveyError(
                    f"it cannot be in encoding={stated!r}. Try 'cp1252', or leave the option out."
                )
        self._claims_utf8 = declared == "utf-8"
        self._encoding = stated or (None if declared in ("utf-8", "other") else declared)
        self._tries_utf8 = (
            self._claims_utf8 or not self._encoding or codecs.lookup(self._encoding).name == "utf-8"
        )
        self._guess: str | None = None
        """A text that was read as Windows-1252."""
        self._has_warned = False

    def text(self, raw: bytes) -> str:
        """A name or a label, which ends at any zero byte."""
        raw = raw.partition(b"\0")[0]
        return raw.decode() if raw.isascii() else self._decode(raw, "a name or label")[0]

    def description(self, raw: bytes) -> str:
        """A variable label. No estimate depends on one, so it never causes a warning or error."""
        raw = raw.partition(b"\0")[0]
        if self._tries_utf8:
            with suppress(UnicodeDecodeError):
                # A field of fixed width may end within a character, which this leaves out.
                text = codecs.utf_8_decode(raw)[0]
                if not text.isascii() or self._claims_utf8:
                    return text
        with suppress(UnicodeError):
            return raw.decode(self._encoding or "cp1252")
        return ""

    def column(self, name: str, joined: bytes) -> pl.Series:
        """Values come joined by zero bytes, so that a codec takes them all in one call."""
        return self._decode(joined, f"column {name!r}").alias(name)

    def recoded(self, texts: pl.Series, table: str) -> pl.Series:
        """From what a library made of the bytes, taking each for that character of the table."""
        if texts.str.len_bytes().sum() == texts.str.len_chars().sum():
            return texts
        distinct = texts.drop_nulls().unique()
        joined = distinct.str.replace_all("\0", "", literal=True).str.join("\0").item()
        decoded = self.column(texts.name, as_bytes(joined, table))
        return texts.replace_strict(distinct, decoded, return_dtype=pl.String)

    def warn_of_guess(self, origin: str) -> None:
        if self._guess is not None and not self._has_warned:
            self._has_warned = True
            warn(
                f"{origin} is not UTF-8, so it is read as Windows-1252, which gives "
                f"{self._guess[:40]!r}. If that is wrong, give encoding=."
            )

    def _decode(self, joined: bytes, place: str) -> pl.Series:
        if self._tries_utf8:
            with suppress(UnicodeDecodeError):
                return _split(joined.decode())
            texts, is_utf8 = self._as_utf8_or_windows(joined)
            if self._encoding is None and not is_utf8.all():
                self._guess = self._guess or texts.filter(~is_utf8)[0]
            if self._encoding is None or is_utf8.all():
                return texts
        assert self._encoding is not None
        try:
            return _split(joined.decode(self._encoding))
        except UnicodeDecodeError as error:
            raise SurveyError(
                f"{place} has the byte {joined[error.start]:#04x}, which is not {self._encoding}. "
                "Give its encoding, such as encoding='cp1252', 'cp1251' or 'gb18030'."
            ) from None

    def _as_utf8_or_windows(self, joined: bytes) -> tuple[pl.Series, pl.Series]:
        """Each value for itself, since merged files mix the two. Also tells which are UTF-8."""
        windows = _split(codecs.charmap_decode(joined, "strict", WINDOWS)[0])
        if not self._claims_utf8 and joined.decode(errors="ignore").isascii():
            return windows, windows.str.len_bytes() == windows.str.len_chars()
        utf8 = _split(joined.decode(errors="replace"))
        # A field of fixed width may end in the middle of a character.
        whole = utf8.str.strip_suffix(_UNKNOWN)
        is_begun = windows.str.contains(_BEGUN) & self._claims_utf8
        has_sign = whole.str.contains("[^\0-\x7f]") | is_begun
        is_utf8 = ~whole.str.contains(_UNKNOWN, literal=True) & ((whole == utf8) | has_sign)
        return whole.zip_with(is_utf8, windows), is_utf8


def as_bytes(text: str, table: str) -> bytes:
    return codecs.charmap_encode(text, "strict", codecs.charmap_build(table))[0]


def _split(joined: str) -> pl.Series:
    if len(joined) < _FEWEST_FOR_LINES or "\n" in joined or "\r" in joined:
        return pl.Series([joined]).str.split("\0")[0]
    # The first line is blank so that no text can pass for the start of a compressed file.
    return pl.read_lines(("\n" + joined.replace("\0", "\n") + "\n").encode()).to_series()[1:]
