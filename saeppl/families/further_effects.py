"""Cluster effects, random slopes and variance models: their checks, their labels and their parts of a PyMC graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from saeppl.core.arrays import CLUSTER, Rows, sum_segments
from saeppl.data.groups import check_clusters
from saeppl.data.survey import Survey
from saeppl.errors import InputError, listing, suggestion
from saeppl.families.priors import WeakPriors
from saeppl.solvers.mixed.structure import VARIANCE_TERMS, Structure

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

_MOST_SLOPES = 8


def slope_names(slopes: Any) -> tuple[str, ...] | None:
    """Check a list of terms for `slopes=`, and return it as a tuple, or None if it is empty."""
    if not isinstance(slopes, Sequence) or not all(isinstance(name, str) for name in slopes):
        raise InputError(f"slopes= must be a term of the formula, or a list of terms, not {slopes!r}.")
    return tuple(slopes) or None


def read_structure(survey: Survey, slopes: str | Sequence[str] | None, error_weights: str | None) -> Structure:
    """Return the structure of the effects and errors, once the survey is known to identify it."""
    sample = survey.sample
    if CLUSTER in survey.groupings:
        check_clusters(survey.groupings[CLUSTER], sample.n_areas, len(sample.y))
    if VARIANCE_TERMS in survey.further and survey.further[VARIANCE_TERMS].terms[0] != "Intercept":
        raise InputError("The terms of error_variance= need their intercept. Remove the 0 or −1.")
    names = [slopes] if isinstance(slopes, str) else slopes or []
    terms = list(dict.fromkeys(index for name in names for index in _columns_of(name, survey)))
    if len(terms) > min(_MOST_SLOPES, sample.n_areas - 2):
        raise InputError(
            f"slopes= gives {len(terms)} random slopes. The most is {_MOST_SLOPES}, and two fewer than there are areas."
        )
    for index in terms:
        column = sample.rows.x[:, index]
        within = column - (sum_segments(column, sample.sizes) / sample.sizes)[sample.area]
        if within.std() <= 1e-9 * np.abs(column).max():
            raise InputError(
                f"The term {survey.coding.terms[index]!r} does not vary within areas, so it can have no random slope."
            )
    return Structure.of(sample.rows, terms, error_weights)


def _columns_of(name: str, survey: Survey) -> list[int]:
    """The columns of the design matrix that a name in `slopes=` means. A category has one for each contrast."""
    terms = [_plain(term) for term in survey.coding.terms]
    for matches in (
        lambda term: term == _plain(name),
        lambda term: ":" not in term and term.startswith((f"{_plain(name)}[", f"C({_plain(name)})[")),
    ):
        if found := [index for index, term in enumerate(terms) if matches(term)]:
            return found
    if "+" in name and name.count("(") == 0:
        return [index for part in name.split("+") for index in _columns_of(part, survey)]
    others = [term for term in survey.coding.terms if term != "Intercept"]
    raise InputError(
        f"slopes= names {name!r}, which is not a term of the formula.{suggestion(name, others)} A slope varies about "
        f"the term's own coefficient, so add it to the formula. Its terms are {listing(others, 20) or 'none'}."
    )


def _plain(term: str) -> str:
    return term.replace(" ", "").replace("`", "")


def parameter_labels(survey: Survey, structure: Structure) -> dict[str, Sequence[str]]:
    """Return the labels of the vectors that a variance model or several slopes bring."""
    labels: dict[str, Sequence[str]] = {}
    if structure.has_variance_model:
        labels["alpha"] = survey.further[VARIANCE_TERMS].terms
    if structure.size > 2:
        names = ["Intercept", *(survey.coding.terms[index] for index in structure.slope_terms)]
        labels["sigma2_slope"] = labels["u_slope"] = names[1:]
        labels["corr"] = [f"{names[above]}, {names[below]}" for below in range(len(names)) for above in range(below)]
    return labels


def declare_cluster_effects(priors: WeakPriors) -> Any:
    """Declare "sigma2_v", and return the clusters' normal effects "v"."""
    import pymc as pm

    sd = priors.variance("sigma2_v") ** 0.5
    return pm.Deterministic("v", sd * pm.Normal("v_standard", dims=CLUSTER), dims=CLUSTER)


def declare_slopes(priors: WeakPriors, structure: Structure, standard_level: Any, data: ModelData) -> Any:
    """Declare the areas' slopes, and return their part of each unit's mean.

    Each slope regresses on the standardised effects before it. Uniform partial correlations keep the covariance valid.
    """
    import pymc as pm
    import pytensor.tensor as pt

    count = structure.size - 1
    if count == 1:
        variances = priors.variance("sigma2_slope", 1 / structure.spread[0] ** 2)[None]
        partial = pm.Uniform("corr", -1, 1)[None]
    else:
        variances = priors.variance("sigma2_slope", 1 / structure.spread**2)
        partial = pm.Uniform("_partial_corr", -1, 1, shape=count * (count + 1) // 2)
    scores = [standard_level, *(pm.Normal(f"u_slope_standard_{index}", dims="area") for index in range(count))]
    root, slopes = [[1.0]], []
    for index in range(count):
        row, left = [], 1.0
        for column in range(index + 1):
            row.append(partial[index * (index + 1) // 2 + column] * left**0.5)
            left = left - row[-1] ** 2
        root.append([*row, left**0.5])
        slopes.append(variances[index] ** 0.5 * sum(map(pt.mul, root[-1], scores)))
    if count == 1:
        pm.Deterministic("u_slope", slopes[0], dims="area")
    else:
        pairs = [(root[below], root[above]) for below in range(count + 1) for above in range(below)]
        pm.Deterministic("corr", pt.stack([sum(map(pt.mul, *pair)) for pair in pairs]))
        pm.Deterministic("u_slope", pt.stack(slopes, axis=1), dims=("area", None))
    return sum(slope[data.area] * data.x[:, term] for slope, term in zip(slopes, structure.slope_terms, strict=True))


def declare_error_variances(priors: WeakPriors, rows: Rows, data: ModelData) -> Any:
    """Declare "alpha", and return each unit's error variance."""
    import pymc as pm

    terms = WeakPriors(rows.columns[VARIANCE_TERMS], np.full(len(rows), np.log(priors.y.var())))
    return pm.math.exp(data[VARIANCE_TERMS] @ terms.coefficients("alpha", dims=None))
