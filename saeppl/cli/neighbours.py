"""Turn the flags about neighbours into a spatial effect, or into a check on a model that has none."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from saeppl.cli import catalogue
from saeppl.cli.flags import given, refuse
from saeppl.cli.messages import in_flags, tell
from saeppl.errors import InputError

if TYPE_CHECKING:
    from saeppl.api.fit import Fit


def is_spatial(effect: str | None) -> bool:
    """Return whether --effect names an effect that needs neighbours."""
    from saeppl import effects

    return effect in catalogue.EFFECTS and issubclass(getattr(effects, catalogue.EFFECTS[effect]), effects.Spatial)


def neighbours_from(path: Path | None, key: str | None, shapes: Path | None, shapes_key: str | None) -> Any:
    """Read --neighbours, or else the `shapes` that stand in for them. Return None without either."""
    from saeppl.data.places.neighbours import Neighbours

    if path is None:
        refuse(given(neighbours_area=key), "without --neighbours")
        return shapes and Neighbours(shapes, shapes_key)
    return Neighbours(path, shapes_key if key is None and path == shapes else key, "--neighbours-area")


def spatial_effect(effect: str, neighbours: Any, **flags: object) -> Any:
    """Build the spatial effect that --effect names."""
    from saeppl import effects

    refuse(given(**flags), f"with --effect {effect}")
    if neighbours is None:
        raise InputError(f"--effect {effect} needs --neighbours, or boundaries in --shapes.")
    return getattr(effects, catalogue.EFFECTS[effect])(neighbours)


def tell_pattern(fit: Fit, neighbours: Any) -> None:
    """Print Moran's I of the estimated effects."""
    from saeppl.diagnostics.moran import moran_check

    if check := moran_check(fit._state, neighbours):
        tell(in_flags(repr(check)))
