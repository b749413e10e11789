"""The flags that choose a model's covariates before it is fitted."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import saeppl as sp
from saeppl.cli import flags
from saeppl.cli.messages import tell
from saeppl.cli.options import option
from saeppl.cli.printing import layout
from saeppl.errors import check_choice
from saeppl.results.wording import cells

if TYPE_CHECKING:
    from saeppl.api.fit import Fit
    from saeppl.families.base import Model

_PANEL = "Choosing covariates"
Select = Annotated[str | None, option(_PANEL, "METHOD", "Choose the covariates, by stepwise or lasso.")]
Candidates = Annotated[
    list[str] | None,
    option(_PANEL, "TERMS", "Columns or terms to choose among, with commas; by default the formula's. Repeatable."),
]
Criterion = Annotated[str | None, option(_PANEL, "NAME", "bic (the default) or aic.")]


def fitter(
    model: Model, select: str | None, candidates: list[str] | None, criterion: str | None, population: Any
) -> Callable[..., Fit]:
    """Return `model.fit` or, with --select, a function that takes the same arguments and first chooses covariates."""
    if select is None:
        flags.refuse(flags.given(candidates=candidates or None, criterion=criterion), "without --select")
        return model.fit
    check_choice("select", select, ["stepwise", "lasso"])
    terms = flags.terms_from(candidates, "candidates")

    def choose(survey: Any, method: str | None, **options: Any) -> Fit:
        name = criterion or "bic"
        fit = sp.select(model, survey, terms, select, name, population, fit_method=method, **options)
        assert fit.selection is not None
        steps = fit.selection[fit.selection["action"] != "left out"]
        texts = [f"{step.action} {step.term}".strip() + " (chosen)" * step.chosen for step in steps.itertuples()]
        tell(layout({"step": texts, name.upper(): cells(steps["criterion"], ",.2f")}))
        return fit

    return choose
