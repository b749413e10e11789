"""Options for `fit.predict(mse=...)`. Each name, such as "bootstrap", means its class's defaults."""

from saeppl.uncertainty import analytic, jackknife, method
from saeppl.uncertainty.bootstrap_mse import Bootstrap
from saeppl.uncertainty.conditional import Conditional
from saeppl.uncertainty.double_bootstrap_mse import DoubleBootstrap
from saeppl.uncertainty.sumca import Sumca
from saeppl.uncertainty.tilted import Tilted

__all__ = ["Bootstrap", "Conditional", "DoubleBootstrap", "Sumca", "Tilted"]

_BY_NAME: dict[str, method.MseMethod] = {
    "conditional": Conditional(),
    "bootstrap": Bootstrap(),
    "double-bootstrap": DoubleBootstrap(),
    "sumca": Sumca(),
    "analytic": analytic.Analytic(),
    "jackknife": jackknife.Jackknife(),
    "tilted": Tilted(),
}
