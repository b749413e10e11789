"""Options for `fit.predict(interval=...)`. Each name, such as "bootstrap", means its class's defaults."""

from saeppl.uncertainty import method
from saeppl.uncertainty.intervals import calibrated
from saeppl.uncertainty.intervals import plain as plain_intervals
from saeppl.uncertainty.intervals.double_pivot import DoubleBootstrap
from saeppl.uncertainty.intervals.pivot import Bootstrap, Synthetic

__all__ = ["Bootstrap", "DoubleBootstrap", "Synthetic"]

_BY_NAME: dict[str, method.IntervalMethod] = {
    "calibrated": calibrated.Calibrated(),
    "naive": plain_intervals.Naive(),
    "normal": plain_intervals.Normal(),
    "bootstrap": Bootstrap(),
    "double-bootstrap": DoubleBootstrap(),
    "synthetic": Synthetic(),
    "direct": plain_intervals.Direct(),
    "posterior": plain_intervals.PosteriorInterval(),
}
