"""Try, before the long run, whatever would otherwise fail only after it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import saeppl as sp

if TYPE_CHECKING:
    from saeppl.front.fit import Fit


def rehearse(
    fit: Fit, population: Any, options: dict[str, Any], groups: Sequence[Sequence[str]], shapes: Any, key: str | None
) -> None:
    """Check each level of --by, and that the boundaries hold the areas. `options` are those of `predict`."""
    from dataclasses import replace
    from warnings import catch_warnings

    from saeppl.front.choices import wishes
    from saeppl.front.requesting import request_for
    from saeppl.front.targets import Wanted

    running = [options.get(name) for name in ("draws", "replicates", "seed", "n_jobs", "progress", "client")]
    wished = wishes(options["mse"], options["interval"], options.get("level", 0.95), *running)  # type: ignore[arg-type]
    with ExitStack() as cleanup, catch_warnings(action="ignore", category=sp.SaepplWarning):
        chosen = options["indicators"], options["threshold"], options["predictor"]
        wanted = Wanted(population, *chosen, None, wished.seed, wished.draws, wished.placement(cleanup))
        for columns in groups:
            wished.for_request(request_for(fit, replace(wanted, by=columns)))
        if shapes is not None:
            from saeppl.results.maps import area_names, positions_of

            request = request_for(fit, wanted)
            positions_of(shapes, request.areas, key, area_names(request.settings))
