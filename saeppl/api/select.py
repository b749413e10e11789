"""Choose a model's covariates, and fit the chosen model."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saeppl.api.fit import Fit
from saeppl.api.fitting import fit_quietly
from saeppl.data.area_covariates import AreaCovariates, WithAreaCovariates
from saeppl.data.files.notes import Record
from saeppl.data.formulas.coding import Formula
from saeppl.data.labels import with_time
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.data.survey_design import as_design
from saeppl.data.tables import Table, as_table, column_names
from saeppl.errors import InputError, Remark, check_choice, count, listing, suggestion, warn_of
from saeppl.runtime.interrupting import interruptible
from saeppl.selection.likelihood import Columns, Criterion, Scored
from saeppl.selection.screening import unusable_terms
from saeppl.selection.search import Scope, lasso, stepwise
from saeppl.selection.terms import Coded, Term, candidate_terms, code_terms, formula_with, read_candidates, terms_of

_SEARCHES = {"stepwise": stepwise, "lasso": lasso}


def select(
    model: Any,
    survey: Table,
    candidates: str | Sequence[str] | None = None,
    method: str = "stepwise",
    criterion: str = "bic",
    population: Table | Population | AreaMeans | None = None,
    *,
    fit_method: str | None = None,
    **options: Any,
) -> Fit:
    """Choose the model's covariates, and return the fit of the chosen model, with the steps in its `selection`.

    Sets of terms are compared by maximum likelihood, without survey weights. A model that is not linear and normal is
    stood in for by one that is, which the fit's notes name. MSEs and intervals take the chosen covariates as given.

    Parameters
    ----------
    model
        Any model, not yet fitted. Its formula is where a stepwise search starts.
    candidates
        The columns or terms that may enter or leave, such as ["age", "C(education)", "age:urban"]. The formula's other
        terms stay. By default the candidates are the formula's own terms. A category enters or leaves whole, and an
        interaction comes only with those of its margins that are listed.
    method
        "stepwise" adds or drops one term at a time. "lasso" takes the best set of terms on the path of a group lasso.
    criterion
        "bic" or "aic", as in `Fit.bic` and `Fit.aic`.
    population
        The census. A candidate that it lacks, or that is distributed differently in it, is left out with a warning.
    fit_method
        The `method` of `model.fit`, such as "ml".
    options
        The other arguments of `model.fit`, such as `weights` and `missing`.

    Examples
    --------
    >>> import saeppl as sp
    >>> survey, census = sp.datasets.income()
    >>> model = sp.NestedError("income ~ 1", area="district", transform="log")
    >>> fit = sp.select(model, survey, ["age", "education", "size"], population=census)
    >>> fit.selection["formula"].iloc[-1]
    'income ~ age + education'
    """
    if not hasattr(model, "_working"):
        raise InputError(
            f"select takes a model that is not yet fitted, such as sp.NestedError(...), not {type(model)}."
        )
    if method not in _SEARCHES and method in model._methods("auto"):
        raise InputError(f"The method of select is the search, 'stepwise' or 'lasso'. Give fit_method={method!r}.")
    check_choice("method", method, _SEARCHES)
    check_choice("criterion", criterion, ["aic", "bic"])
    known = inspect.signature(model.fit).parameters
    if unknown := [name for name in options if name not in known or name == "data"]:
        raise InputError(f"Neither select nor fit has an option {listing(unknown)}.{suggestion(unknown[0], known)}")
    if fit_method is not None:
        check_choice("method", fit_method, model._methods(options.get("engine", "auto")))
    with interruptible():
        table, areas = as_table(survey), as_table(options.pop("area_covariates", None))
        offered = _offered(model.formula, candidates, table, areas)
        if areas is not None:
            whole = Formula(formula_with(model.formula, [*terms_of(Formula(model.formula)), *offered]))
            area = with_time(model.area, model._time())
            uses = {**whole.uses, "codes": [area]}
            table = WithAreaCovariates(table, AreaCovariates.read(areas, area, whole.covariates, uses, Record()))
        steps, notes = _choose(model, table, offered, method, criterion, as_table(population), options)
        chosen = replace(model, formula=steps.loc[steps["chosen"], "formula"].item())
        fit = Fit(fit_quietly(chosen, table, method=fit_method, **options))
        fit.selection, fit._selection_notes = steps, tuple(notes)
        told = fit.notes
    warn_of(told)
    return fit


def _offered(formula: str, candidates: Any, survey: Table, areas: Table | None) -> Sequence[Term]:
    """Return the terms that may enter or leave."""
    if candidates is None:
        return terms_of(Formula(formula))
    names = column_names(survey, "survey", Formula(formula).response_columns)
    return candidate_terms(formula, candidates, [*names, *AreaCovariates.names_in(areas)])


def _choose(
    model: Any,
    table: Table,
    offered: Sequence[Term],
    method: str,
    criterion: str,
    population: Any,
    options: Mapping[str, Any],
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of steps, and notes for the user."""
    formula, missing = model.formula, options.get("missing", "raise")
    own = terms_of(Formula(formula))
    kept = [term for term in own if term.key not in {one.key for one in offered} or model._needs_term(term)]
    kept = [term for term in own if any(term.key <= one.key for one in kept)]
    if not offered:
        raise InputError("There is nothing to choose from. Put terms in the formula, or give candidates=.")
    terms = [*own, *(term for term in offered if term.key not in {one.key for one in own})]

    base = replace(model, formula=formula_with(formula, kept))
    survey = base._read(table, missing, as_design(options.get("weights")))
    if isinstance(table, WithAreaCovariates):  # the candidates need more of its columns than the base model did
        survey = replace(survey, area_covariates=table.areas)
    survey, frame, notes = read_candidates(survey, formula, terms, missing)
    coded, left_out = code_terms(formula, terms, frame)
    unusable = {} if population is None else unusable_terms(survey, coded, population)
    notes += [f"The term {term.text!r} had to stay in the model. {unusable[term]}" for term in kept if term in unusable]
    left_out |= {term: reason for term, reason in unusable.items() if term not in kept}
    for term in terms:
        if term not in kept and (lost := [margin for margin in left_out if margin.key < term.key]):
            left_out.setdefault(term, left_out[lost[0]])
    if left_out:
        reasons = " ".join(list(dict.fromkeys(left_out.values()))[:10])
        notes.append(f"The choice left out {listing((term.text for term in left_out), 100)}. {reasons}")
    coded = [one for one in coded if one.term not in left_out]
    if all(one.term in kept for one in coded):
        raise InputError(f"No candidate is left to choose from. {' '.join(notes)}".strip())

    path, working = _search(base, survey, coded, own, kept, method, criterion)
    steps = _table(formula, [one.term for one in coded], path, left_out)
    best = steps[steps["chosen"]].iloc[0]
    notes.append(
        Remark(
            f"The covariates were chosen from {count(len(offered), 'candidate')} by {method} with the "
            f"{criterion.upper()}, under a normal model of {working}: {best['formula']}. The MSEs and intervals take "
            "that choice as given."
        )
    )
    return steps, [*notes, *_overfitting_notes(survey, [one for one in coded if one.term not in kept])]


def _overfitting_notes(survey: Survey, candidates: Sequence[Coded]) -> list[str]:
    """Warn if so many candidates describe whole areas that some will match the areas' effects by chance."""
    sample = survey.sample
    columns = sum(int((one.x == one.x[sample.starts][sample.area]).all(axis=0).sum()) for one in candidates)
    note = (
        f"The candidates have {columns} columns that describe whole areas, and the survey has only {sample.n_areas} "
        "areas. Some will be chosen by chance, so the MSEs will be too small and the intervals too short, most of all "
        "in unsampled areas. Offer at most one for every four areas."
    )
    return [note] * (4 * columns > sample.n_areas)


def _search(
    base: Any,
    survey: Survey,
    coded: Sequence[Coded],
    own: Sequence[Term],
    kept: Sequence[Term],
    method: str,
    criterion: str,
) -> tuple[list[Scored], str]:
    """Return the models that the search visited, and the name of the working model."""
    terms, rows = [one.term for one in coded], len(survey.sample.y)
    columns = Columns([one.x for one in coded])
    fixed = [at for at, term in enumerate(terms) if term in kept]
    free = [at for at in range(len(terms)) if at not in fixed]
    margins = [frozenset(at for at, other in enumerate(terms) if other.key < term.key) for term in terms]
    start = columns.estimable([*fixed, *(at for at in free if terms[at] in own)])
    start = [at for at in start if margins[at] <= set(start) or at in fixed]
    pilot = columns.estimable([*fixed, *free])
    pilot = pilot if len(columns.of(pilot)) <= rows / 3 else fixed
    if not set(fixed) <= set(start):
        raise InputError("The rows that have every candidate are too few to fit the terms that must stay.")
    names = ["Intercept", *(name for at in pilot for name in coded[at].names)]
    x = np.column_stack([np.ones(rows), *(coded[at].x for at in pilot)])
    workings = base._working(survey.with_design(x, names))
    score = Criterion(workings, survey, columns, pilot, 2 if criterion == "aic" else math.log(rows))
    first = score.fit(start)
    if not np.isfinite(first.criterion):
        raise InputError(
            "The formula cannot be fitted as a start for the choice: its terms tell the response exactly, or some "
            "have no data. Start from fewer terms, and give the rest as candidates=."
        )
    path = _SEARCHES[method](score, Scope(start, free, margins, pilot), first)
    return path, " and one of ".join(working.name for working in workings)


def _table(formula: str, terms: Sequence[Term], path: Sequence[Scored], left_out: Mapping[Term, str]) -> pd.DataFrame:
    """Return a row for each term that was left out, and then one for each model that the search visited."""
    rows = [(0, "left out", term.text, np.nan, "", False, reason) for term, reason in left_out.items()]
    best = int(np.argmin([scored.criterion for scored in path]))
    for step, scored in enumerate(path):
        before = path[max(step - 1, 0)].terms
        action = (
            "start" if not step else "add" if scored.terms > before else "drop" if scored.terms < before else "swap"
        )
        moved = ", ".join(terms[at].text for at in sorted(scored.terms ^ before))
        text = formula_with(formula, (terms[at] for at in sorted(scored.terms)))
        rows.append((step, action, moved, scored.criterion, text, step == best, ""))
    return pd.DataFrame(rows, columns=["step", "action", "term", "criterion", "formula", "chosen", "reason"])
