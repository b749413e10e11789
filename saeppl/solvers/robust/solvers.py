"""The robust solvers. Each simulates from the normal model, and changes only how it fits and predicts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from saeppl.core.adjustment import adjusted_form, is_adjusted
from saeppl.core.arrays import AREA, Array, Observed, Parameters, Sample, precision_of, sum_segments
from saeppl.core.contract import OUTLYING_SCORE, Assessment, Capabilities, EffectMoments
from saeppl.solvers.fay_herriot.exact import VARIANCE, NormalFayHerriot, by_area, linear_law
from saeppl.solvers.nested_error.exact import NormalNestedError
from saeppl.solvers.normal_law import NormalLaw
from saeppl.solvers.robust.huber import BOUND, MEAN_SQUARE, VARIANCE_RATIO, HuberEquations, bounded, whitened
from saeppl.solvers.wrappers.forwarding import Forwarding

_GROSS = 20  # standard deviations, or more in a large area, whose mean one unit moves less


@dataclass(frozen=True)
class RobustLaw(NormalLaw):
    """The normal model's law of each effect, moved to the robust predictor. It implements `DiscountingLaw`."""

    scores: Array  # (A, B) each area's mean residual over its standard deviation

    @property
    def is_outlying(self) -> Array:
        """Whether each area's data lie too far from the model to be chance, (A,)."""
        return np.abs(self.scores[:, 0]) > OUTLYING_SCORE


class _RobustSolver(Forwarding):
    """A normal solver whose parameters solve Huber's equations. Here ψ(·) is Huber's function, and not `psi`."""

    def __init__(self, inner: NormalFayHerriot | NormalNestedError, precision: Array) -> None:
        self.inner, self.sample = inner, inner.sample
        self._equations = HuberEquations(inner.sample, precision)

    @property
    def capabilities(self) -> Capabilities:
        """Return the normal solver's capabilities, less those that rest on a likelihood."""
        return replace(self.inner.capabilities, can_leave_out=False, conditional_law=False)

    def adjusted(self, method: str) -> str:
        """Return the form of the equations whose area variance is never zero."""
        return adjusted_form(method)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Fit each data set, starting from its likelihood's maximum."""
        normal = self.inner.estimate(observed, "adjusted-reml" if is_adjusted(method) else "reml")
        return self._equations.solve(observed["y"], normal, method)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the standard errors that β would have under normality. There is no likelihood."""
        normal = self.inner.assess(psi, "ml")
        covariances: dict[tuple[str, ...], Array] = {("beta",): VARIANCE_RATIO * normal.covariances["beta",]}
        return Assessment.with_covariances(
            psi, covariances, loglik=np.nan, full_loglik=np.nan, n_parameters=normal.n_parameters
        )


class RobustFayHerriot(_RobustSolver):
    """Sinha and Rao's robust fit and predictor, as Warnholz applies them to direct estimates."""

    def __init__(self, inner: NormalFayHerriot) -> None:
        super().__init__(inner, 1 / inner.sampling)

    def law_given(self, psi: Parameters, sample: Sample) -> RobustLaw:
        """Return the law around the u that balances ψ((r − u) / σe) / σe against ψ(u / σu) / σu."""
        assert sample.area_rows is not None
        normal, sigma2_u = linear_law(psi, sample), psi["sigma2_u"]
        line = sample.area_rows.x @ psi["beta"].T
        sampling = by_area(sample, sample.rows.columns[VARIANCE], np.inf)[:, None]
        residuals = (by_area(sample, sample.observed["y"], 0.0).T - line) * (sample.sizes > 0)[:, None]
        # The side with the larger variance reaches the bound first, and then takes all the rest of the residual.
        most = BOUND * np.minimum(sigma2_u, sampling) / np.sqrt(np.maximum(sigma2_u, sampling))
        linear = normal.mean - line
        effects = np.where(
            sigma2_u < sampling, np.clip(linear, -most, most), residuals - np.clip(residuals - linear, -most, most)
        )
        return RobustLaw(line + effects, normal.variance, residuals / np.sqrt(sigma2_u + sampling))

    def limited_law(self, psi: Parameters, sample: Sample) -> NormalLaw:
        """Return the law around the bias-corrected predictor, which stays within one standard error of y."""
        law = self.law_given(psi, sample)
        y = by_area(sample, sample.observed["y"], 0.0).T
        margin = np.sqrt(by_area(sample, sample.rows.columns[VARIANCE], np.inf))[:, None]
        return NormalLaw(np.clip(law.mean, y - margin, y + margin), law.variance)

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the moments of u, without the x'β that the solver's own effect includes."""
        mean, variance = self.law_given(psi, self.sample).moments()
        return {"u": EffectMoments(AREA, mean[:, 0] - self.sample.rows.x @ psi["beta"][0], np.sqrt(variance[:, 0]))}


class RobustNestedError(_RobustSolver):
    """Schoch's M-estimator of the nested-error model, with Copt and Victoria-Feser's predictor of the effects."""

    def __init__(self, inner: NormalNestedError, error_weights: str | None) -> None:
        super().__init__(inner, precision_of(inner.sample.rows, error_weights))
        self._error_weights = error_weights

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Add a note if one unit lies so far out that it moves its whole area, which the equations do not bound."""
        sample, precision = self.sample, precision_of(self.sample.rows, self._error_weights)
        residuals = sample.y - sample.rows.x @ psi["beta"][0]
        medians = np.array([np.median(own) for own in np.split(residuals, sample.starts[1:])])
        scores = np.abs(residuals - medians[sample.area]) * np.sqrt(precision / psi["sigma2_e"][0])
        note = (
            f"A surveyed unit lies {scores.max():,.0f} standard deviations from the rest of its area. Even a robust "
            "fit lets so gross an outlier inflate the area variance. Look for errors in the response."
        )
        is_gross = scores > np.maximum(_GROSS, BOUND * sample.sizes[sample.area] / 2)
        return replace(super().assess(psi, method), notes=[note] * bool(is_gross.any()))

    def law_given(self, psi: Parameters, sample: Sample) -> RobustLaw:
        """Return the law around u = σu² 1'Hψ(Hr) / K."""
        precision, sizes = precision_of(sample.rows, self._error_weights), sample.sizes
        ratio, sd = psi["sigma2_u"] / psi["sigma2_e"], np.sqrt(psi["sigma2_e"])
        residuals = sample.observed["y"] - psi["beta"] @ sample.rows.x.T
        scores = whitened(residuals, precision, sizes, ratio) / sd[:, None]
        totals = sum_segments(precision, sizes)[:, None]
        kept = 1 / (1 + ratio * totals)
        plain, robust = (sum_segments(one * np.sqrt(precision), sizes).T for one in (scores, bounded(scores)))
        effects = ratio * sd * np.sqrt(kept) * robust / MEAN_SQUARE
        return RobustLaw(effects, psi["sigma2_u"] * kept, plain / np.sqrt(np.where(totals > 0, totals, 1)))

    def effect_moments(self, psi: Parameters) -> dict[str, EffectMoments]:
        """Return the predicted effects, with the standard deviations that they would have under normality."""
        mean, variance = self.law_given(psi, self.sample).moments()
        return {"u": EffectMoments(AREA, mean[:, 0], np.sqrt(variance[:, 0]))}
