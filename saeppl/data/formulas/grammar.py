"""The part of the formula language that may come from a file.

A formula's terms are evaluated as Python. Those of a stored model are therefore held to columns, constants, arithmetic
and a list of functions that only compute. Stored files rely on this grammar, so it may grow but never shrink.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from saeppl.errors import InputError

_FUNCTIONS = {"C", "I", "bs", "cc", "cr", "cs", "center", "scale", "standardize", "poly", "hashed", "abs", "pow"}
_FUNCTIONS |= {"log", "log2", "log10", "exp", "exp2", "exp10", "round", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
_ATTRIBUTES = {
    "np": {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"where", "select", "clip", "digitize", "isin", "round", "interp", "nan_to_num", "pi", "e", "inf", "nan"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor)
_PLAIN = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.Compare, ast.BinOp, *_OPERATORS)
_PLAIN_PARTS = (ast.Load, ast.unaryop, ast.cmpop)
_is_from_file: ContextVar[bool] = ContextVar("is_from_file", default=False)


class OutsideGrammar(InputError):
    """A stored formula has a term that could do more than compute. The message is that term."""


@contextmanager
def formulas_from_file() -> Iterator[None]:
    """Hold every formula that is parsed meanwhile to the grammar, whichever argument of a model it comes from."""
    token = _is_from_file.set(True)
    try:
        yield
    finally:
        _is_from_file.reset(token)


def check_term(code: str) -> None:
    """Raise `OutsideGrammar` if this Python code comes from a file and is not plain computation."""
    if not _is_from_file.get():
        return
    tree = ast.parse(code, mode="eval")
    # formulaic rewrites backticks and pastes a call's text between double quotes, so it could read these differently.
    is_ambiguous = set(code) & set("`\\") or set(ast.unparse(tree)) & set('"\\')
    if is_ambiguous or not all(map(_is_plain, ast.walk(tree))):
        raise OutsideGrammar(code)


def _is_plain(node: ast.AST) -> bool:
    match node:
        case ast.Name(id=name):
            return not name.startswith("__")
        case ast.Attribute(value=ast.Name(id=owner), attr=name):
            return name in _ATTRIBUTES.get(owner, ())
        case ast.Call(func=function):
            return isinstance(function, ast.Attribute) or getattr(function, "id", None) in _FUNCTIONS
        case ast.keyword(arg=name):
            return name is not None and not name.startswith("_")
    return isinstance(node, _PLAIN + _PLAIN_PARTS)
