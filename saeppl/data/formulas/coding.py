"""Turn a formula and a table into a design matrix, the same way for survey and population."""

from __future__ import annotations

import ast
import builtins
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from saeppl.core.arrays import Array
from saeppl.data.codes import distinct_codes, lookalikes, match_codes
from saeppl.data.columns import holds_dates, is_number, is_whole, numbers, parse_numbers
from saeppl.data.formulas.grammar import check_term
from saeppl.data.formulas.spelling import alias, as_written, column_behind, respell
from saeppl.data.formulas.term_functions import FUNCTIONS, MOST_TERMS, check_terms, factor_width
from saeppl.data.labels import shown
from saeppl.errors import InputError, count, listing, suggestion

_KNOWN_FUNCTIONS = {*TRANSFORMS, *vars(builtins)}
_MOST_NUMERAL_LEVELS = 12  # more numerals than this, stored as text, are probably a number
_ALIAS_TOLERANCE = 1e-12


def _names_in(code: str) -> Iterator[tuple[str, bool]]:
    """Yield the columns in a Python factor, each with whether it stands directly inside C()."""
    tree = ast.parse(code, mode="eval")
    not_data = set()
    categorical = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in TRANSFORMS:
            not_data.add(node.value)
        elif isinstance(node, ast.Call):
            if isinstance(node.func, ast.Name) and node.func.id not in _KNOWN_FUNCTIONS:
                raise InputError(
                    f"The formula calls {column_behind(node.func.id)}(), which is not a function that it knows."
                    f"{suggestion(node.func.id, TRANSFORMS)} NumPy's functions are written as in np.log(x)."
                )
            not_data.add(node.func)
            if getattr(node.func, "id", None) == "C" and node.args:
                categorical.add(node.args[0])
                not_data.update(arg for arg in node.args[1:] if getattr(arg, "id", None) in TRANSFORMS)
        elif isinstance(node, ast.Name) and node not in not_data:
            yield column_behind(node.id), node in categorical


def factor_columns(factor: Any) -> list[tuple[str, bool]]:
    """Return the columns that one of formulaic's factors reads, each with whether it stands directly inside C()."""
    method = factor.eval_method.value
    if method == "literal":
        return []
    return list(_names_in(factor.expr)) if method == "python" else [(factor.expr, False)]


def _columns_of(side: Any) -> dict[str, bool]:
    """Return the columns on one side of a formula, each with whether it is only ever used inside C()."""
    columns: dict[str, bool] = {}
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "python":
            check_term(factor.expr)
        for name, categorical in factor_columns(factor):
            columns[name] = columns.get(name, True) and categorical
    return columns


class Formula:
    """A parsed `response ~ covariates`."""

    def __init__(self, text: str) -> None:
        spelling = respell(text)
        if spelling.most_terms > 4 * MOST_TERMS:  # the bound counts repeats, and the exact number is checked later
            check_terms(int(spelling.most_terms), 0, "about")
        try:
            parsed = _parse(f"{spelling.response} ~ {spelling.covariates}")
            if isinstance(parsed.rhs, tuple) or len(parsed.lhs) != 1 or not _columns_of(parsed.lhs):
                raise InputError(
                    f"The formula {text!r} needs one response and no '|'. The area effect comes from area=."
                )
            self.response_columns = list(_columns_of(parsed.lhs))
            self.covariates = _columns_of(parsed.rhs)
        except (FormulaicError, SyntaxError, AttributeError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {as_written(str(error).splitlines()[0])} Put names with "
                "spaces in backticks and arithmetic inside I(). The area effect comes from area=."
            ) from error
        self.text = text
        self.response_name = as_written(str(parsed.lhs[0]))
        self._spelling = spelling
        self._left, self._right = parsed.lhs, parsed.rhs

    def response(self, survey: pd.DataFrame) -> Array:
        """Evaluate the left side of the formula on the survey, and return the response (n,)."""
        if [factor.eval_method.value for factor in self._left[0].factors] == ["lookup"]:  # a plain column
            return numbers(survey[self.response_columns[0]], "survey").copy()
        frame = pd.DataFrame({name: numbers(survey[name], "survey") for name in self.response_columns})
        y = evaluate(self._left, frame, "survey")[0]
        if y.shape[1] != 1:
            raise InputError(f"The response {self.response_name!r} gives {y.shape[1]} columns. It must be one number.")
        return y[:, 0]

    @property
    def uses(self) -> dict[str, list[str]]:
        """Return the columns that must be numbers and those that must be categories, as keywords for `read_table`."""
        factors = [factor for term in self._right for factor in term.factors if factor.eval_method.value == "python"]
        # A term that quotes a text, such as I(sex == 'male'), may be asking for a label.
        computed = [
            pair
            for term_factor in factors
            if not re.search("['\"]", term_factor.expr)
            for pair in factor_columns(term_factor)
        ]
        return {
            "numbers": [*self.response_columns, *(name for name, declared in computed if not declared)],
            "categories": [name for name, declared in self.covariates.items() if declared],
        }

    @property
    def notes(self) -> list[str]:
        """Return notes for the user on terms that were translated, and on a response that the formula transforms."""
        if not re.match(r"(I\()?(np\.)?(log|log1p|log2|log10|sqrt)\(", self.response_name):
            return list(self._spelling.notes)
        return [
            *self._spelling.notes,
            f"Estimates and thresholds will be on the scale of {self.response_name!r}. For results on the "
            "original scale, name the column itself in the formula and use transform=.",
        ]

    def design(self, survey: pd.DataFrame) -> tuple[Coding, Array]:
        """Learn the coding of the covariates from the survey, and return it with the design matrix (n, p)."""
        levels = {
            name: _levels(survey[name], declared)
            for name, declared in self.covariates.items()
            if declared or not _is_numeric_covariate(survey[name])
        }
        frame = conform(survey, list(self.covariates), levels, "survey")
        _check_size(self._right, frame)
        x, spec = evaluate(self._right, frame, "survey")
        design = Coding(list(self.covariates), levels, term_names(spec), spec, frame[:1].copy(), self._cautions(levels))
        check_rank(x, design.terms)
        _check_row_by_row(self._right, spec, frame, x)
        return design, x

    def _cautions(self, levels: Mapping[str, pd.Index]) -> list[str]:
        """Return notes on each / or - that looks like arithmetic, but that a formula reads as an operation on terms."""
        notes = []
        for left, operator, right in self._spelling.arithmetic:
            is_numeric = not {left, right} & set(levels) and not any(side.startswith("C(") for side in (left, right))
            if is_numeric and operator == "/":
                notes.append(
                    f"In a formula, {left}/{right} means {left} + {left}:{right}. For the ratio, write "
                    f"I({left}/{right})."
                )
            elif operator == "-":
                notes.append(
                    f"In a formula, - {right} removes a term, and there is none of that name. For the difference, "
                    f"write I({left} - {right})."
                )
        return notes


@lru_cache(maxsize=64)
def _parse(text: str) -> Any:
    """Parse a formula. A model is checked where it is written and read again at each fit, and parsing is slow."""
    return formulaic.Formula(text)


def formula_for_terms(main: str, terms: str) -> Formula:
    """Return the formula that has the response of `main`, and covariates such as "C(sex) + age"."""
    if not isinstance(terms, str) or "~" in terms.strip().removeprefix("~"):
        raise InputError(f"Give the terms alone, as in 'C(sex) + age', and not {terms!r}.")
    return Formula(f"`{Formula(main).response_columns[0]}` ~ {terms.strip().removeprefix('~')}")


@dataclass(frozen=True)
class Coding:
    """The survey's coding of the covariates: its category levels and stateful terms."""

    columns: Sequence[str]
    levels: Mapping[str, pd.Index]
    terms: tuple[str, ...]
    spec: Any
    example: pd.DataFrame  # one survey row, on which the formula is known to work
    notes: Sequence[str] = ()

    def matrix(self, frame: pd.DataFrame, role: str) -> Array:
        """Return the design matrix (n, p) of any table. `role` names the table in errors."""
        return evaluate(self.spec, conform(frame, self.columns, self.levels, role), role)[0]

    def uses(self, *numbers: str) -> dict[str, list[str]]:
        """Return keywords for `read_table` that read another table's covariates with the survey's types.

        `numbers` names any other columns to read as numbers.
        """
        texts = [name for name, levels in self.levels.items() if levels.dtype.kind == "O"]
        return {
            "texts": texts,
            "categories": [name for name in self.levels if name not in texts],
            "numbers": [name for name in (*self.columns, *numbers) if name not in self.levels],
        }

    @property
    def sources(self) -> list[tuple[str, ...]]:
        """Return, for each column of the matrix, the table's columns that it is computed from."""
        found: list[tuple[str, ...]] = [()] * len(self.terms)
        for term, indices in self.spec.term_indices.items():
            for index in indices:
                found[index] = tuple(
                    dict.fromkeys(name for factor in term.factors for name, _ in factor_columns(factor))
                )
        return found


def term_names(spec: Any) -> tuple[str, ...]:
    """Return the names of a design matrix's columns, as the user wrote them."""
    return tuple(map(as_written, spec.column_names))


def _is_numeric_covariate(column: pd.Series) -> bool:
    if is_number(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return is_number(column)
    if pd.api.types.infer_dtype(column) in {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}:
        return True
    if holds_dates(column):
        raise InputError(
            f"Column {column.name!r} of the survey holds dates or durations. Turn it into a number, such as "
            f"days, or write C({column.name}) in the formula if these are categories."
        )
    numeric = np.isfinite(parse_numbers(column))
    if numeric.all() and column.nunique() <= _MOST_NUMERAL_LEVELS:
        return False
    numeric_look = column.astype(str).str.fullmatch(r"[\s$€£+\-−(]*\d[\d\s.,']*[%)+\-]?\s*").to_numpy(dtype=bool)
    numerals = column[numeric | numeric_look]
    # Distinct values count too, since a code such as "n/a" can fill most rows of a numeric column.
    if len(numerals) < len(column) / 2 and numerals.nunique() <= max(_MOST_NUMERAL_LEVELS, column.nunique() / 2):
        return False
    found = (
        "holds numbers stored as text"
        if numeric.all()
        else f"looks numeric but has {listing(column[~numeric].unique())} in {count((~numeric).sum(), 'row')}"
    )
    raise InputError(
        f"Column {column.name!r} of the survey {found}. Make it numeric, "
        f"or write C({column.name}) in the formula if these are categories."
    )


def _levels(column: pd.Series, declared: bool) -> pd.Index:
    stored = distinct_codes(column)[1] if column.dtype == object else column
    levels = pd.Categorical(stored).remove_unused_categories().categories
    if len(levels) == 1:
        raise InputError(
            f"Column {column.name!r} of the survey is constant ({listing(levels)}). Remove it from the formula."
        )
    if len(levels) > MOST_TERMS:
        raise InputError(
            f"Column {column.name!r} of the survey has {len(levels):,} categories; the limit is {MOST_TERMS:,} "
            f"terms. {'Remove C() if it is a number' if declared else 'Group them or drop the column'}."
        )
    if alike := lookalikes(list(levels)):
        raise InputError(
            f"Column {column.name!r} of the survey has categories that differ only in case, spaces, points or zeros: "
            f"{listing(alike)}. Spell each one way, or give them distinct names if they really differ."
        )
    return levels


def conform(frame: pd.DataFrame, columns: Sequence[str], levels: Mapping[str, pd.Index], role: str) -> pd.DataFrame:
    """Return the covariates converted to the survey's types and category levels. Integers may stay integers."""
    conformed = {
        name: _categorical(frame[name], levels[name], role) if name in levels else _numeric(frame[name], role)
        for name in columns
    }
    return pd.DataFrame(conformed, index=pd.RangeIndex(len(frame)), copy=False)


def _numeric(column: pd.Series, role: str) -> Array:
    return column.to_numpy() if is_whole(column) else numbers(column, role)


def _categorical(column: pd.Series, levels: pd.Index, role: str) -> pd.Categorical:
    index, values = pd.factorize(column)
    position = match_codes(list(levels), list(values)).position.astype(np.int16)[index]
    if (position < 0).any():
        unknown = column[position < 0].astype(object).value_counts()
        found = ", ".join(f"{listing([level])} in {count(rows, 'row')}" for level, rows in unknown[:6].items())
        raise InputError(
            f"Column {column.name!r} of the {role} has categories that the survey lacks: {found}. "
            f"The survey has {listing(levels)}. Merge each with a category that the survey has."
        )
    return pd.Categorical.from_codes(position, shown(levels))


def _for_formulaic(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert integers to floats, whose squares do not overflow, and add aliases for names that Python cannot use."""
    if whole := [name for name in frame if is_whole(frame[name])]:
        frame = frame.astype(dict.fromkeys(whole, float))
    aliases = {alias(name): frame[name] for name in frame if alias(name) != name}
    return frame.assign(**aliases) if aliases else frame


def evaluate(formula: Any, frame: pd.DataFrame, role: str) -> tuple[Array, Any]:
    """Evaluate one side of a formula, or a formulaic `ModelSpec`. Return the matrix (n, p) and its `ModelSpec`."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)  # formulaic would use the baseline level
            matrix = formula.get_model_matrix(
                _for_formulaic(frame), context=FUNCTIONS, output="numpy", na_action="ignore"
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        cause = as_written(str(error).partition(" They are being")[0])
        raise InputError(f"The formula cannot be applied to the {role}: {cause}") from error
    x = np.asarray(matrix, dtype=float)
    if not np.isfinite(x).all():
        bad = (~np.isfinite(x)).sum(axis=0)
        raise InputError(
            f"The term {term_names(matrix.model_spec)[bad.argmax()]!r} is not finite in "
            f"{count(bad.max(), 'row')} of the {role}. Correct those rows or change the term."
        )
    return x, matrix.model_spec


def _check_size(side: Any, frame: pd.DataFrame) -> None:
    """Reject a formula with too many terms, as from large categories or interactions, before building its matrix."""
    columns = _for_formulaic(frame)
    width = cache(lambda factor: factor_width(factor, columns))
    check_terms(sum(math.prod(map(width, term.factors)) for term in side), len(frame), "at least")


def _check_row_by_row(side: Any, spec: Any, frame: pd.DataFrame, x: Array) -> None:
    """Refuse a term such as I(age - age.mean()), which would mean something else in the population.

    Such a term changes when it is computed on the lowest or the highest few rows alone.
    """
    computed = [factor for term in side for factor in term.factors if factor.eval_method.value == "python"]
    names = dict.fromkeys(name for factor in computed for name, declared in factor_columns(factor) if not declared)
    n_extreme = min(50, len(x) // 3)
    tolerance = 1e-9 * np.abs(x).max(axis=0)
    for name in names:
        order = np.asarray(frame[name].argsort())
        for rows in (order[:n_extreme], order[-n_extreme:]):
            try:
                recomputed = evaluate(spec, frame.iloc[rows].reset_index(drop=True), "survey")[0]
                changed = [term_names(spec)[index] for index in np.nonzero(np.abs(recomputed - x[rows]) > tolerance)[1]]
            except InputError:  # as when it divides by the spread of equal values
                changed = [as_written(factor.expr) for factor in computed if (name, False) in factor_columns(factor)]
            if changed:
                raise InputError(
                    f"The term {changed[0]!r} depends on the other rows of its table, so it would mean something "
                    "else in the population. Use center() or scale(), which keep the survey's figures, or "
                    "compute the column in both tables yourself."
                )


def check_rank(x: Array, terms: Sequence[str]) -> None:
    """Refuse a design matrix whose coefficients cannot all be estimated."""
    if not 0 < len(terms) <= min(MOST_TERMS, len(x) - 2):
        raise InputError(
            f"The formula gives {count(len(terms), 'term')} for {count(len(x), 'survey row')}. It needs at "
            f"least one term, at most {MOST_TERMS:,}, and two rows more than it has terms."
        )
    lengths = np.linalg.norm(x, axis=0)
    triangle = np.asarray(np.linalg.qr(x / np.where(lengths > 0, lengths, 1), mode="r"))
    aliased = np.flatnonzero(np.abs(np.diag(triangle)) < _ALIAS_TOLERANCE)
    if len(aliased):
        first = aliased[0]
        coefficients = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
        partners = [terms[index] for index in np.flatnonzero(np.abs(coefficients) > 1e-8).tolist()]
        cause = "is constant" if np.ptp(x[:, first]) == 0 else f"repeats what {listing(partners)} already say"
        raise InputError(f"The term {terms[first]!r} is aliased: it {cause}. Remove it from the formula.")
