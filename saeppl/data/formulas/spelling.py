"""Translate a formula written in R's style into formulaic's syntax.

Unambiguous R syntax is translated. Syntax that formulaic would silently read differently is refused, with advice on
what to write instead.
"""

from __future__ import annotations

import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from saeppl.errors import InputError

_TOKEN = re.compile(
    r"""`[^`]*` | "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' | (?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])
    | \w[\w.]* | \*\* | // | << | >> | %in% | \#\# | :: | [<>=!]= | \S""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_POWERS = ("^", "**")
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_ALIAS = re.compile(r"_column_([0-9a-f]+)_")
_PYTHON_WORDS = {"and", "or", "not", "if", "else", "for", "in", "is", "True", "False", "None"}
_SERIES_ATTRIBUTES = {"cat", "dt", "str", "values"}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}
_R_FUNCTIONS = {
    "factor": "C",
    "as.factor": "C",
    "sqrt": "np.sqrt",
    "ln": "np.log",
    "log1p": "np.log1p",
    "asinh": "np.arcsinh",
    "floor": "np.floor",
    "ceiling": "np.ceil",
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
}
_SPLINE = "For a curve, write bs(x, df=4), or cr(x, df=4, constraints='center') for a natural spline."
_BASELINE = "For a category with another baseline, write C(x, contr.treatment('name'))."
_ADVICE_BY_FUNCTION = {
    "ns": _SPLINE,
    "s": _SPLINE,
    "rcs": _SPLINE,
    "relevel": _BASELINE,
    "ordered": "For a category, write C(x).",
    "as.character": "For a category, write C(x).",
    "as.numeric": "Make the column numeric in the table, or write I(x > 0) for a condition.",
    "as.integer": "Make the column numeric in the table, or write I(x > 0) for a condition.",
    "cut": "For bands, write C(np.digitize(x, [30, 60])).",
    "interaction": "For an interaction, write a:b.",
    "offset": "A formula takes no offset. Subtract it from the response, or make it a covariate.",
    "cbind": "Name the successes as the response, and give the trials to BinomialLogit as trials=.",
}


@dataclass
class _Group:
    """The tokens between a pair of brackets."""

    opening: str
    items: list[_Item] = field(default_factory=list)


_Item: TypeAlias = "str | _Group"


@dataclass(frozen=True)
class Spelling:
    """The two sides of a formula as formulaic should read them."""

    response: str
    covariates: str
    most_terms: float  # an upper bound, found without expanding the interactions
    notes: Sequence[str]
    arithmetic: Sequence[tuple[str, str, str]]  # each a / b and a - b that may have been meant as arithmetic


def respell(text: object) -> Spelling:
    """Translate a formula, or raise an InputError that gives the right spelling."""
    tokens = _TOKEN.findall(text) if isinstance(text, str) else []
    if tokens.count("~") != 1:
        words = [token for token in tokens if token != "="]
        is_list = len(words) > 1 and all(map(_is_name, words))
        example = f"{words[0]} ~ {' + '.join(words[1:])}" if is_list else "income ~ age + C(education)"
        raise InputError(f"The formula {text!r} must have the form 'response ~ covariates', as in {example!r}.")
    tilde = tokens.index("~")
    try:
        notes: list[str] = []
        covariates = _operands(_nest(tokens[tilde + 1 :]))
        sides = _response(_nest(tokens[:tilde])), _terms(covariates, notes)
        return Spelling(
            *sides, _most_terms(covariates), notes, list(_arithmetic(covariates, _every_operand(covariates)))
        )
    except _Misspelt as advice:
        raise InputError(f"The formula {text!r} cannot be read. {advice}") from None


def alias(name: str) -> str:
    """Return a valid Python identifier for a column. A name that is already valid is unchanged."""
    is_usable = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.normalize("NFKC", name) == name
    return name if is_usable else f"_column_{name.encode().hex()}_"


def column_behind(name: str) -> str:
    """Return the name of the column that an alias stands for."""
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), name)


def as_written(text: str) -> str:
    """Return a term or a message with each alias replaced by its column's name, in backticks."""
    return _ALIAS.sub(lambda match: f"`{column_behind(match[0])}`", text)


def stata_advice(name: str) -> str | None:
    """Return advice on rewriting a Stata term such as i.region, or R's dot. Return None for any other name."""
    if name == ".":
        return "A dot does not stand for the other columns, which include weights and codes. List the covariates."
    if not (match := re.fullmatch(r"(c|i|i?b(\d+))\.(\w+)", name)):
        return None
    kind, baseline, column = match.groups()
    spelt = column if kind == "c" else f"C({column}, contr.treatment({baseline}))" if baseline else f"C({column})"
    return f"For Stata's {name}, write {spelt}."


class _Misspelt(Exception):
    """A formula that cannot be translated. The message says what to write instead."""


def _is_name(item: _Item) -> bool:
    return isinstance(item, str) and (item[:1] in ("`", "_") or item[:1].isalpha())


def _is_number(item: _Item) -> bool:
    return isinstance(item, str) and bool(re.fullmatch(r"[\d.]*\d\.?([eE][+-]?\d+)?", item))


def _nest(tokens: Sequence[str]) -> list[_Item]:
    """Nest the tokens into groups according to their brackets."""
    open_groups = [_Group("")]
    for token in tokens:
        if token in _CLOSING:
            open_groups[-1].items.append(group := _Group(token))
            open_groups.append(group)
        elif token not in _CLOSING.values():
            open_groups[-1].items.append(token)
        elif _CLOSING.get(open_groups.pop().opening) != token:
            raise _Misspelt("Its brackets do not match.")
    if len(open_groups) > 1:
        raise _Misspelt("A bracket is never closed.")
    return open_groups[0].items


def _split(items: Sequence[_Item], *separators: str) -> list[list[_Item]]:
    parts: list[list[_Item]] = [[]]
    for item in items:
        parts.append([]) if item in separators else parts[-1].append(item)
    return parts


def _is_condition(item: _Item) -> bool:
    return isinstance(item, _Group) and item.opening == "(" and any(one in _COMPARISONS for one in item.items)


def _code(items: Sequence[_Item]) -> str:
    """Translate the inside of a call such as I(...) into Python code."""
    for argument in _split(items, ","):
        if ("&" in argument or "|" in argument) and any(item in _COMPARISONS for item in argument):
            raise _Misspelt("Put each condition in brackets of its own, as in I((age > 60) & (urban == 1)).")
    return " ".join(_code_pieces(list(items)))


def _code_pieces(items: list[_Item]) -> Iterator[str]:
    for before, item, after in zip(["", *items], items, [*items[1:], ""], strict=False):
        joins_conditions = _is_condition(before) and _is_condition(after)
        if isinstance(item, _Group):
            opening = "[" if before == "c" and item.opening == "(" else item.opening
            yield opening + _code(item.items) + _CLOSING[opening]
        elif item == "^" and not joins_conditions:
            yield "**"
        elif item in ("+", "-") and joins_conditions:
            yield f"{item} 1 *"  # NumPy would add two conditions as "or", where R counts them
        elif item == "%in%":
            raise _Misspelt("For R's x %in% c(1, 2), write np.isin(x, [1, 2]).")
        elif item == "::":
            raise _Misspelt(f"Leave out the name of R's package, '{before}::'.")
        elif item == "!":
            yield "~"
        elif not _is_name(item) or before == "." or after == "=":
            yield item
        elif isinstance(after, _Group) and after.opening == "(" and item not in _PYTHON_WORDS:
            yield _function(item)
        else:
            yield _variable(item)


def _function(name: str) -> str:
    if name in _ADVICE_BY_FUNCTION:
        raise _Misspelt(f"There is no function {name}(). {_ADVICE_BY_FUNCTION[name]}")
    return "" if name == "c" else _R_FUNCTIONS.get(name, alias(name.strip("`")) if name[0] == "`" else name)


def _variable(name: str) -> str:
    """Translate a variable's name into Python. An R name with dots gets an alias, or it would read as an attribute."""
    root, _, rest = name.partition(".")
    if name in _PYTHON_WORDS or (rest and (root in ("np", "contr") or rest.split(".")[0] in _SERIES_ATTRIBUTES)):
        return name
    return _R_CONSTANTS.get(name) or alias(name.strip("`"))


@dataclass(frozen=True)
class _Operand:
    """A column or a call, which the operators of a formula take as one piece."""

    text: str  # as a term
    code: str  # as Python


def _operands(items: Sequence[_Item]) -> list:
    """Join each call into one operand. Brackets that only group terms become nested lists."""
    found: list = []
    for before, item in itertools.pairwise(["", *items]):
        if isinstance(item, _Group) and item.opening == "(" and _is_name(before):
            call = f"{_function(str(before))}({_code(item.items)})"
            found[-1] = _Operand(call, call)
        elif isinstance(item, _Group) and item.opening == "{":
            found.append(_Operand(f"{{{_code(item.items)}}}", f"({_code(item.items)})"))
        elif isinstance(item, _Group):
            found.append(_operands(item.items))
        elif _is_name(item):
            found.append(_Operand(item, alias(item.strip("`"))))
        else:
            found.append(item)
    return found


def _response(items: list[_Item]) -> str:
    """Translate the left side of a formula, where operators mean arithmetic, as in R."""
    if "+" in items:
        raise _Misspelt(f"It needs one response. For a sum, write I({_code(items)}).")
    if any(item in ("/", "*", "-", *_POWERS, *_COMPARISONS) for item in items):
        return f"I({_code(items)})"
    if len(items) == 1 and isinstance(items[0], _Group) and items[0].opening == "(":
        return f"I({_code(items[0].items)})"
    return _terms(_operands(items), [])


def _terms(items: list, notes: list[str]) -> str:
    pieces: list[str] = []
    for two_before, before, item, after in zip(["", "", *items], ["", *items], items, [*items[1:], ""], strict=False):
        _check_operator(before, item, after)
        if before in _POWERS and isinstance(two_before, _Operand):
            power = f"I({two_before.code} ** {item})"
            pieces[-2:] = [power]
            notes.append(f"The term {as_written(two_before.code)}{before}{item} is fitted as {as_written(power)}.")
        else:
            pieces.append(f"({_terms(item, notes)})" if isinstance(item, list) else getattr(item, "text", item))
    return " ".join(pieces)


def _check_operator(before: object, item: object, after: object) -> None:
    left, right = (as_written(str(getattr(side, "code", side))) for side in (before, after))
    if isinstance(item, str) and (advice := stata_advice(item)):
        raise _Misspelt(advice)
    if item in ("#", "##"):
        raise _Misspelt("For Stata's a#b write a:b, for a##b write a*b, and for c.x#c.x write I(x**2).")
    if item == "::":
        raise _Misspelt(f"Leave out the name of R's package, '{left}::'.")
    if item == "|":
        raise _Misspelt("A formula takes no '|'. The area effect comes from area=.")
    if item in _COMPARISONS:
        raise _Misspelt(f"A condition goes inside I(), as in I({left} {item} {right}).")
    if item in ("*", ":") and isinstance(before, _Operand) and before == after:
        raise _Misspelt(f"A column crossed with itself is only that column. For its square, write I({left}**2).")
    if item in _POWERS:
        is_one_piece = isinstance(before, list) and not _split(before, "+", "*", ":")[1:]
        if is_one_piece or not (isinstance(after, str) and _is_number(after)):
            raise _Misspelt("A power of a number goes inside I(), as in I((age - 40)**2) or I(size**-1).")
    elif item in ("*", "/", ":", "+", "-"):
        is_intercept = after in ("0", "1") and item != "/"
        # formulaic reads 2:x as a scaled column.
        if isinstance(after, str) and _is_number(after) and not is_intercept and item != ":":
            raise _Misspelt(f"Arithmetic goes inside I(), as in I(age {item} {after}).")


def _every_operand(items: list) -> list[_Operand]:
    nested = (_every_operand(item) if isinstance(item, list) else [item] for item in items)
    return [item for item in itertools.chain.from_iterable(nested) if isinstance(item, _Operand)]


def _arithmetic(items: list, operands: Sequence[_Operand]) -> Iterator[tuple[str, str, str]]:
    """Yield each a / b and a - b between two operands that may have been meant as arithmetic."""
    for left, operator, right in zip(items, items[1:], items[2:], strict=False):
        is_between_columns = isinstance(left, _Operand) and isinstance(right, _Operand)
        if is_between_columns and (operator == "/" or (operator == "-" and operands.count(right) == 1)):
            yield as_written(left.code), operator, as_written(right.code)
    for item in items:
        yield from _arithmetic(item, operands) if isinstance(item, list) else ()


def _most_terms(items: list) -> float:
    """Return an upper bound on the number of terms, without expanding the interactions."""

    def crossed(part: list) -> float:
        return math.prod(nested(factor) + 1 for factor in _split(part, "*")) - 1

    def nested(part: list) -> float:
        return sum(math.prod(map(single, _split(inner, ":"))) for inner in _split(part, "/", "%in%"))

    def single(part: list) -> float:
        if not part or not isinstance(part[0], list):
            return 1.0
        count = _most_terms(part[0])
        order = float(part[2]) if len(part) > 2 and _is_number(part[2]) else 1
        if count > 1e6:
            return count
        return float(min(sum(math.comb(int(count), k) for k in range(1, int(min(order, count, 50)) + 1)), 10**100))

    return sum(crossed(part) for part in _split(items, "+", "-"))
