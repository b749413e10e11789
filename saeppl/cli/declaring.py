"""Turn flags into a built-in model and its options."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import saeppl as sp
from saeppl.cli import catalogue
from saeppl.cli.flags import given, refuse
from saeppl.cli.messages import flag
from saeppl.errors import InputError, check_choice

if TYPE_CHECKING:
    from saeppl.families.base import Model


def model_from(model: str, formula: str, groups: Mapping[str, str], **flags: object) -> Model:
    """Build the built-in model that --model names."""
    check_choice("model", model, catalogue.MODELS)
    refuse(["group"] * bool(groups), f"with --model {model}")
    return _build(getattr(sp, catalogue.MODELS[model]), f"--model {model}", flags, formula)


def transform_from(transform: str | None, **flags: object) -> sp.transforms.Transform | None:
    """Build the transformation that --transform names, if any."""
    return _option_from("transform", transform, catalogue.TRANSFORMS, sp.transforms, flags)


def effect_from(effect: str | None, **flags: object) -> sp.effects.Effect | None:
    """Build the effect distribution that --effect names, if any."""
    return _option_from("effect", effect, catalogue.EFFECTS, sp.effects, flags, prefix="effect_")


def informative_from(weights: str | None, area_weights: str | None, interaction: bool) -> sp.Informative | None:
    """Build the description of informative sampling from --informative and its related flags, if given."""
    if weights is None:
        refuse(given(area_weights=area_weights, interaction=interaction or None), "without --informative")
        return None
    return sp.Informative(weights, area_weights, interaction=interaction)


def _option_from(
    option: str,
    value: str | None,
    classes: Mapping[str, str],
    home: object,
    flags: Mapping[str, object],
    prefix: str = "",
) -> Any:
    if value is None:
        refuse(given(**flags), f"without {flag(option)}")
        return None
    check_choice(option, value, classes)
    return _build(getattr(home, classes[value]), f"{flag(option)} {value}", flags, prefix=prefix)


def _build(kind: Any, choice: str, flags: Mapping[str, object], *positional: object, prefix: str = "") -> Any:
    """Make one of the library's classes, whose fields are the flags that it takes."""
    arguments = given(**flags)
    accepted = {prefix + field.name: field for field in dataclasses.fields(kind)[len(positional) :]}
    refuse([name for name in arguments if name not in accepted], f"with {choice}")
    for name, field in accepted.items():
        if field.default is dataclasses.MISSING and name not in arguments:
            raise InputError(f"{choice} needs {flag(name)}.")
    return kind(*positional, **{name.removeprefix(prefix): value for name, value in arguments.items()})
