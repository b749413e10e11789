"""Options for `fit.predict(mse=...)`. Each name, such as "bootstrap", means its class's defaults."""

from saeppl.uncertainty import method
from saeppl.uncertainty.mse import analytic, jackknife, posterior
from saeppl.uncertainty.mse.bootstrap import Bootstrap
from saeppl.uncertainty.mse.conditional import Conditional
from saeppl.uncertainty.mse.double_bootstrap import DoubleBootstrap
from saeppl.uncertainty.mse.sumca import Sumca
from saeppl.uncertainty.mse.tilted import Tilted
from saeppl.uncertainty.mse.wild import WildBootstrap

__all__ = ["Bootstrap", "Conditional", "DoubleBootstrap", "Sumca", "Tilted", "WildBootstrap"]

_BY_NAME: dict[str, method.MseMethod] = {
    "conditional": Conditional(),
    "bootstrap": Bootstrap(),
    "double-bootstrap": DoubleBootstrap(),
    "wild-bootstrap": WildBootstrap(),
    "sumca": Sumca(),
    "analytic": analytic.Analytic(),
    "jackknife": jackknife.Jackknife(),
    "tilted": Tilted(),
    "posterior": posterior.PosteriorVariance(),
}
