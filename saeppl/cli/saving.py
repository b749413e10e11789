"""The flags that save a fit, and which of `saeppl estimate`'s flags belong to the prediction."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from saeppl.cli import options
from saeppl.cli.flags import refuse
from saeppl.cli.messages import tell
from saeppl.errors import InputError, listing

if TYPE_CHECKING:
    from saeppl.api.fit import Fit

SaveFit = Annotated[
    Path | None,
    options.option(options.OUTPUT, "FILE", "Save the fit as a .saeppl file, for saeppl predict. It holds respondents."),
]
Keep = Annotated[
    list[str] | None,
    options.option(options.OUTPUT, "COLUMNS", "Further survey columns for the saved fit, with commas. Repeatable."),
]
_PREDICTING_PANELS = {
    options.POPULATION,
    options.POPULATION_FILE,
    options.TARGETS,
    options.UNCERTAINTY,
    options.RUN,
    options.OUTPUT,
}


def is_for_predicting(name: str, declaration: Any) -> bool:
    """Return whether a flag of `saeppl estimate` applies to a fit that is already made. Its help panel tells."""
    panel = getattr(declaration, "rich_help_panel", None)
    return name == "change" or (panel in _PREDICTING_PANELS and name not in ("save_fit", "keep"))


def model_of(fit: Fit) -> Callable[..., Any]:
    """Return a stand-in for `model_from` that gives the fit's own model, since `saeppl predict` has no such flags."""
    return lambda *arguments, **flags: fit._state.model


def check_flags(save_fit: Path | None, keep: list[str] | None, out: Path | None) -> None:
    """Refuse --keep without --save-fit, and one file for both the fit and the estimates."""
    if save_fit is None:
        refuse(["keep"] * bool(keep), "without --save-fit")
    elif out and out.resolve() == save_fit.resolve():
        raise InputError("--out and --save-fit name the same file. Give each its own.")


def refuse_predicting_flags(context: Any) -> None:
    """Refuse the flags that a run which only fits and saves would ignore. Boundaries may serve as neighbours."""
    given = [
        option.name
        for option in context.command.params
        if is_for_predicting(option.name, option)
        and option.name not in ("shapes", "shapes_area")
        and context.get_parameter_source(option.name).name != "DEFAULT"
    ]
    refuse(given, "without --population or --area-means, since the fit is then only saved")


def save(fit: Fit, path: Path, keep: list[str] | None, named: Sequence[Any], groups: Sequence[Sequence[str]]) -> None:
    """Save the fit, and say if it lacks a column of the survey that this run's flags have `named` or group by."""
    from saeppl.data.keeping import columns_left_out
    from saeppl.data.tables import column_names

    survey = fit._state.survey
    present = column_names(survey._table, "survey", [survey.area_column, *survey.covariates]) if keep else []
    kept = [name.strip() for text in keep or () for name in ([text] if text in present else text.split(","))]
    fit.save(path, kept)
    tell(f"Saved the fit to {path}")
    used = [name for name in (*named, *(name for group in groups for name in group)) if isinstance(name, str)]
    if not fit._state.model._is_area_level and (lacking := columns_left_out(survey, kept, used)):
        tell(f"Note: The saved fit lacks the survey's {listing(lacking)}. Repeating this run may need --keep.")
