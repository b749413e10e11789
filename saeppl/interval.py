"""Options for `fit.predict(interval=...)`. Each name, such as "bootstrap", means its class's defaults."""

from saeppl.uncertainty import calibrated, method, plain_intervals
from saeppl.uncertainty.pivot import Bootstrap

__all__ = ["Bootstrap"]

_BY_NAME: dict[str, method.IntervalMethod] = {
    "calibrated": calibrated.Calibrated(),
    "naive": plain_intervals.Naive(),
    "normal": plain_intervals.Normal(),
    "bootstrap": Bootstrap(),
}
