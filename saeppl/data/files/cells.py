"""Classify a cell of text as a number in some notation (a figure), a missing-value symbol, or words."""

from __future__ import annotations

import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

# What programs write for a missing value. Among text, only these can be missing without being declared.
NOT_AVAILABLE = ("NA", "NaN", "nan", "<NA>", "#N/A", "NULL", "\\N")
# What publishers print in place of a figure. A lone letter is such a symbol only in a column of figures.
SYMBOL = (
    r"(?i:n/?a|n\.[ad]\.?|nan|null|<na>|\\n|#[a-z/0]+[!?]?|[-.:…*–—/?·]+|: ?[a-z]{1,3}|\.[a-z]"
    r"|\([-a-z]{1,2}\)|\[[a-z]{1,3}\]|[xnfs])"
)
PADDING = " \t\r\n\0\xa0\u202f\u2009\u200b\u3000\ufeff"

_BRACKETED_FLAG = r"[(\[][A-Za-z0-9]{1,3}[)\]]"
_LETTER = "[a-jln-zA-JLN-Z]"  # k and m would be thousands and millions
_FIGURE = re.compile(
    r"(?P<sign>\+/-|[-+−–±])?(?:(?P<before>[$€£¥₹])\s?-?)?"
    r"(?P<digits>[0-9]{1,3}(?:[\s'’][0-9]{3})+(?:[.,][0-9]+)?|[0-9.,]*[0-9]\.?)(?P<exponent>[eE][+-]?[0-9]+)?"
    r"(?:\s?(?P<after>[%$€£]))?"
    rf"(?P<flag>\s*(?:[*†‡¹²³⁴-⁹]+|{_BRACKETED_FLAG})|\s+(?:{_LETTER}|[bcdefinprsuz]{{2,3}})|(?P<touching>{_LETTER}))?"
)
_PLAIN_FIGURE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
# "either" is 1.234 or 1,234, in which the mark could be for decimals or for thousands.
_NOTATIONS = {
    "whole": r"\d+",
    "either .": r"[1-9]\d{0,2}\.\d{3}",
    "either ,": r"[1-9]\d{0,2},\d{3}",
    "decimal .": r"[\d\s'’]*\.\d*",
    "decimal ,": r"[\d\s'’]*,\d+",
    "thousands ,": r"[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?",
    "thousands .": r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?",
    "spaced": r"[\d\s'’]+",
}


def tidy(cell: str) -> str:
    """Strip the space around a cell, and normalise its accents to Unicode form NFC."""
    return unicodedata.normalize("NFC", cell.strip(PADDING))


def tidy_cells(cells: pa.Array) -> pa.Array:
    """Apply `tidy` to every cell of an Arrow array."""
    cells = pc.utf8_trim(cells, PADDING)
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    coded = cells.dictionary_encode()
    return pa.array(map(tidy, coded.dictionary.to_pylist()), cells.type).take(coded.indices)


def is_symbol(cell: str) -> bool:
    """Return whether a tidied cell is a usual symbol for a missing value, such as "n/a" or ".."."""
    return re.fullmatch(SYMBOL, cell) is not None


def is_figure(cell: str) -> bool:
    """Return whether a tidied cell is a number in any notation."""
    return _PLAIN_FIGURE.fullmatch(cell) is not None or "figure" in traits(cell)


def traits(cell: str) -> set[str]:
    """Return the names of the features that a tidied cell shows, such as "figure", "decimal ," or "leading zero".

    "dressed" marks a number with a flag, a unit, spaces or an unusual sign. "spelling" marks text that would change if
    stored as a number, such as 007. Replacing one nonzero digit by another never changes the result.
    """
    if cell.lower() in ("true", "false"):
        return {"boolean"}
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return {"figure"}
    parts = _FIGURE.fullmatch(cell)
    digits = parts["digits"] if parts else ""
    notation = next((name for name, pattern in _NOTATIONS.items() if re.fullmatch(pattern, digits)), None)
    if parts is None or notation is None or (parts["touching"] and notation == "whole"):  # 2b is a code
        return {"text", "two capitals" if re.fullmatch("[A-Z]{2}", cell) else "words"}
    unit = parts["before"] or parts["after"] or ""
    found = {"figure", notation.replace("either", "decimal") if parts["exponent"] else notation, f"unit {unit}"}
    tests = {
        "flag": parts["flag"],
        "no flag": not parts["flag"],
        "dressed": unit or parts["flag"] or (parts["sign"] or "-") not in "+-" or re.search(r"[\s'’]", digits),
        "under 1000": notation == "whole" and len(digits) < 4 and int(digits),
        "over 999": notation == "whole" and len(digits) > 3,
        "ends in zero": notation.startswith("either") and digits.endswith("0"),
        "lettered": (parts["exponent"] or "")[1:].isdigit(),  # 1e3 is more often a code than a number
        "leading zero": re.match(r"0\d", digits),
        "spelling": re.match(r"0\d|\d*[.,]\d*[1-9]0+$", digits) or (parts["exponent"] and notation == "whole"),
    }
    return found | {name for name, holds in tests.items() if holds}


def undressed(cells: pa.Array) -> pa.Array:
    """Strip flags, units and spaces from numbers written as text, and give them a plain minus sign."""
    for pattern, replacement in (
        (rf"{_BRACKETED_FLAG}$|^\+/-", ""),
        (r"([0-9])[^0-9]+$", r"\1"),
        (r"^[−–]", "-"),
        (r"[^-+0-9a-zA-Z.,]", ""),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells
