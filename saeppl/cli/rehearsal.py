"""Check, before a long run, the steps that would otherwise fail only after it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import saeppl as sp

if TYPE_CHECKING:
    from saeppl.api.fit import Fit


def rehearse(
    fit: Fit, population: Any, options: dict[str, Any], groups: Sequence[Sequence[str]], shapes: Any, key: str | None
) -> None:
    """Check each level of --by, and that the boundaries hold the areas. `options` are those of `predict`."""
    from dataclasses import replace
    from warnings import catch_warnings

    from saeppl.pipeline.options import predict_options
    from saeppl.pipeline.request import PredictRequest
    from saeppl.pipeline.run import plan_for

    run_options = [options.get(name) for name in ("draws", "replicates", "seed", "n_jobs", "progress", "client")]
    checked = predict_options(options["mse"], options["interval"], options.get("level", 0.95), *run_options)  # type: ignore[arg-type]
    with ExitStack() as cleanup, catch_warnings(action="ignore", category=sp.SaepplWarning):
        chosen = options["indicators"], options["threshold"], options["predictor"]
        area_request = PredictRequest(population, *chosen, None, checked.placement(cleanup), change=options["change"])
        for columns in groups:
            plan_for(fit._state, replace(area_request, by=columns), checked).settle(checked)
        if shapes is not None:
            from saeppl.data.labels import split_time
            from saeppl.data.places.boundaries import positions_of
            from saeppl.results.plots.maps import area_names

            request = plan_for(fit._state, area_request, checked)
            positions_of(shapes, split_time(request.areas)[0].unique(), key, area_names(request.settings))
