"""The terms that a search chooses among, and their columns in the survey."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.columns import is_number, numbers, usable_rows
from saeppl.data.files.notes import Record
from saeppl.data.formulas.coding import Coding, Formula, factor_columns, formula_for_terms
from saeppl.data.formulas.spelling import as_written
from saeppl.data.formulas.term_functions import check_terms
from saeppl.data.survey import Survey
from saeppl.data.tables import read_table
from saeppl.errors import InputError, listing


@dataclass(frozen=True)
class Term:
    """One term of a formula, such as age, C(education) or age:urban. It enters or leaves whole."""

    factors: tuple[str, ...]  # as they are written in a formula
    sources: tuple[str, ...]  # the table's columns that it reads

    @property
    def text(self) -> str:
        """The term as it is written in a formula."""
        return ":".join(self.factors)

    @property
    def key(self) -> frozenset[str]:
        """What identifies the term, since a:b is b:a."""
        return frozenset(self.factors)

    def is_named(self, name: str) -> bool:
        """Return whether an option such as slopes= means this term by `name`, or one of its columns."""
        own, name = (re.sub(r"[\s`]|\[.*?\]", "", text) for text in (self.text, name))
        return own in (name, f"C({name})")


def terms_of(formula: Formula) -> list[Term]:
    """Return a formula's terms, without its intercept."""
    if not any(str(term) == "1" for term in formula._right):
        raise InputError("Choosing covariates needs an intercept in the formula. Remove the 0 or −1.")
    return [
        Term(
            tuple(map(_written, term.factors)),
            tuple(dict.fromkeys(name for factor in term.factors for name, _ in factor_columns(factor))),
        )
        for term in formula._right
        if str(term) != "1"
    ]


def _written(factor: object) -> str:
    kind, text = factor.eval_method.value, factor.expr  # type: ignore[attr-defined]
    if kind == "lookup":
        return text if text.isidentifier() else f"`{text}`"
    is_call = re.fullmatch(r"[\w.]+\(.*\)", text) and not re.search(r"\) *[-+*/<>=&|]", _outer_level(text))
    return as_written(text if is_call or kind == "literal" else f"I({text})")


def _outer_level(code: str) -> str:
    """Return the code with the insides of its brackets removed."""
    depth = np.cumsum([(char == "(") - (char == ")") for char in code])
    return "".join(char for char, level in zip(code, depth, strict=True) if level == 0 or (level, char) == (1, "("))


def candidate_terms(formula: str, candidates: object, columns: Collection[str]) -> list[Term]:
    """Read `candidates`, which is a list of columns and terms, or one text such as "age + C(education)"."""
    texts = [candidates] if isinstance(candidates, str) else list(candidates) if np.iterable(candidates) else []
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(f"candidates= must list columns or terms, as in ['age', 'C(education)'], not {candidates!r}.")
    quoted = [f"`{text}`" if text in columns else text for text in texts]
    terms = terms_of(formula_for_terms(formula, " + ".join(quoted)))
    response = Formula(formula).response_columns
    if circular := [term.text for term in terms if set(term.sources) & set(response)]:
        raise InputError(f"The candidate {listing(circular)} uses the response itself. Take it off the list.")
    return terms


def formula_with(formula: str, terms: Iterable[Term]) -> str:
    """Return the formula that has the response of `formula`, and these terms."""
    response = re.match(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*""", formula)
    assert response is not None
    return f"{response[0].strip()} ~ {' + '.join(term.text for term in terms) or '1'}"


@dataclass(frozen=True)
class Coded:
    """A term with its columns (n, k) in the survey."""

    term: Term
    x: Array
    coding: Coding | None = None  # of the term and its margins; a plain number needs none
    columns: Sequence[int] = ()  # the term's own, among those of the coding

    @property
    def names(self) -> list[str]:
        """The names of the term's columns."""
        return list(self.term.sources) if self.coding is None else [self.coding.terms[at] for at in self.columns]

    def matrix(self, frame: pd.DataFrame, role: str) -> Array:
        """Return the term's columns in another table."""
        if self.coding is None:
            return numbers(frame[self.term.sources[0]], role)[:, None]
        return self.coding.matrix(frame, role)[:, self.columns]


def read_candidates(
    survey: Survey, formula: str, terms: Sequence[Term], missing: str
) -> tuple[Survey, pd.DataFrame, list[str]]:
    """Return the survey's rows that have every one of these terms, the terms' source columns there, and any notes."""
    whole = Formula(formula_with(formula, terms))
    if not whole.covariates:
        return survey, pd.DataFrame(), []
    record = Record()
    with record.explaining():
        area, of_areas = survey.area_column, survey.area_covariates
        names = of_areas.others(list(whole.covariates))
        frame = read_table(survey._table, "survey", names, record=record, **whole.uses) if names else None  # type: ignore[arg-type]
        codes = survey._as_fitted[[area]]
        joined = of_areas.joined(codes, area, "survey")[list(of_areas.values)]
        frame = joined if frame is None else frame.assign(**{name: own.array for name, own in joined.items()})
        frame = frame.iloc[survey._table_rows].reset_index(drop=True)
        usable, dropped = usable_rows(frame, missing)
    if not dropped:
        return survey, frame, []
    note = (
        f"The candidates were compared on the {usable.sum():,} of {len(usable):,} rows that have them all. The chosen "
        "model was then fitted to every row that has its own covariates."
    )
    return survey.keeping(usable), frame[usable].reset_index(drop=True), [note]


def code_terms(formula: str, terms: Sequence[Term], frame: pd.DataFrame) -> tuple[list[Coded], dict[Term, str]]:
    """Code each term. Return those that could be coded, and the reason for each of the others."""
    coded, refused = [], {}
    for term in terms:
        first = frame[term.sources[0]]
        if constant := [name for name in term.sources if (frame[name] == frame[name].iloc[0]).all()]:
            refused[term] = f"Column {constant[0]!r} of the survey is constant."
        elif term.text in (first.name, f"`{first.name}`") and is_number(first):
            coded.append(Coded(term, numbers(first, "survey")[:, None]))
        else:
            # An interaction is coded as it would be beside its margins, which never leave before it.
            margins = [other for other in terms if other.key < term.key]
            try:
                coding, x = Formula(formula_with(formula, [*margins, term])).design(frame)
            except InputError as error:
                if not re.search("is aliased|terms? for|the limit is", str(error)):
                    raise
                refused[term] = str(error).partition(". ")[0] + "."
                continue
            own = list(coding.spec.term_indices.values())[-1]
            coded.append(Coded(term, x[:, own], coding, own))
        check_terms(sum(one.x.shape[1] for one in coded), len(frame), "at least")
    return coded, refused
