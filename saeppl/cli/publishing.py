"""The flags that shape what is published: the grades of reliability, the maps and the plots."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from saeppl.cli.flags import given, refuse
from saeppl.errors import InputError


def bands_from(text: str | None, destination: Path | None) -> tuple[float, float]:
    """Parse --cv-bands as two fractions or percentages. Return the default bands if it was not given."""
    from saeppl.results.files.publishing import CV_BANDS, check_bands

    if text is None:
        return CV_BANDS
    if destination is None:
        refuse(["cv_bands"], "unless a file is written")
    try:
        return check_bands([float(part.rstrip("% ")) / (100 if "%" in part else 1) for part in text.split(",")])
    except ValueError:
        raise InputError(
            f"--cv-bands takes two increasing CVs, as in 16.5%,33.3% or 0.165,0.333, not {text!r}."
        ) from None


def shapes_from(path: Path | None, area: str | None, is_used: bool) -> Any:
    """Read the boundaries that --shapes names, if any, and check that they have the column --shapes-area."""
    if path is None:
        refuse(given(shapes_area=area), "without --shapes")
        return None
    if not is_used:
        refuse(["shapes"], "without --report")
    from saeppl.data.places.boundaries import check_key, read_shapes

    shapes = read_shapes(path)
    check_key(shapes, area)
    return shapes


def draw_without_windows() -> None:
    """Prepare Matplotlib to write files, which needs no window system."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
