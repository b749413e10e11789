"""Rank fits of one survey by information criteria."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from saeppl.api.fit import Fit
from saeppl.errors import InputError, listing, warn


def compare(fits: Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same response by AIC, the best first.

    Give a list, or a mapping from names to fits. The columns are loglik (by ML, of the response on
    its original scale), n_parameters, aic, bic, delta_aic (the distance from the best) and weight
    (Akaike's). A fit that did not converge, or has no likelihood on that scale, comes last with NaN.
    """
    if isinstance(fits, Fit):
        fits = [fits]
    chosen = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not chosen or not all(isinstance(fit, Fit) for fit in chosen):
        raise InputError("compare takes a list of fits, or a mapping from names to fits, as model.fit returns them.")
    names = list(fits) if isinstance(fits, Mapping) else [repr(fit._state.model) for fit in chosen]
    first = chosen[0]
    for name, fit in zip(names, chosen, strict=True):
        y, first_y = np.sort(fit._state.survey.sample.y), np.sort(first._state.survey.sample.y)
        if y.shape != first_y.shape or not np.allclose(y, first_y, rtol=1e-12, atol=0):
            raise InputError(
                f"{name} and {names[0]} were fitted to different responses or rows, so their likelihoods cannot be "
                "compared. Fit the same rows, and use transform= rather than transforming the column."
            )
        if fit._state.assessment.measure != first._state.assessment.measure:
            raise InputError(
                f"{name} gives {fit._state.assessment.measure} but {names[0]} gives {first._state.assessment.measure}, "
                "so their likelihoods cannot be compared."
            )
    table = pd.DataFrame(
        {
            "loglik": [fit._state.by_ml.assessment.full_loglik for fit in chosen],
            "n_parameters": [fit._state.by_ml.assessment.n_parameters for fit in chosen],
            "aic": [fit.aic for fit in chosen],
            "bic": [fit.bic for fit in chosen],
        },
        index=pd.Index(names, name="model"),
    ).sort_values("aic", kind="stable")
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    if support.isna().any():
        warn(
            f"{listing(table.index[support.isna()])} cannot be ranked: the ML fit did not converge, or a response "
            "lies where the transformation has no finite slope."
        )
    return table.assign(weight=support / support.sum())
