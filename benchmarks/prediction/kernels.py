"""Each kernel's cost per unit and draw, in an area of 5,000, beside the floor that `exp` and `sort` set."""

from __future__ import annotations

import timeit
from collections.abc import Callable

import numpy as np

from benchmarks.machine import setting
from saeppl.core.arrays import Effects, Parameters, Rows
from saeppl.core.normals import normal_errors
from saeppl.core.scales import PowerScale
from saeppl.indicators.catalogue import evaluate, unit_indicators
from saeppl.indicators.draws import Roster
from saeppl.prediction.unit.lattice import spread_units
from saeppl.solvers.responses.gamma import GammaResponse
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.wrappers.transformed import Scales

UNITS, DRAWS = 5000, 13


def nanoseconds(job: Callable[[], object], draws: int = DRAWS) -> float:
    job()
    return min(timeit.repeat(job, number=10, repeat=10)) / (10 * UNITS * draws) * 1e9


def main() -> None:
    rng, seed = np.random.default_rng(0), np.random.SeedSequence(0)
    rows, effects, noise = (
        Rows(rng.normal(size=(UNITS, 9))),
        Effects.of_one_area(np.zeros(DRAWS)),
        normal_errors(seed, DRAWS, UNITS),
    )
    values = {"beta": np.full((1, 9), 0.1), "sigma2_e": np.array([0.3]), "shape": np.array([3.0])}
    psi = Parameters(values, np.ones(1, bool))
    log, box_cox = (NormalErrorResponse(Scales(PowerScale(power)), None) for power in (0.0, 0.1))
    y, slopes = log.draw(psi, rows, effects, noise), rng.normal(1.5, 0.02, (100, 9))
    plain, weighted = (Roster(UNITS, weights, 0.6) for weights in (None, rng.integers(1, 7, UNITS)))
    poverty, ranked = (
        unit_indicators(names, True) for names in (["mean", "gap"], ["gini", "median", "quintile_share"])
    )
    floor = {
        "`np.exp`, single precision": nanoseconds(lambda: np.exp(noise)),
        "`np.sort`, double precision": nanoseconds(lambda: np.sort(y)),
    }
    costs = {
        "Normal errors": nanoseconds(lambda: normal_errors(seed, DRAWS, UNITS)),
        "The same from NumPy's generator": nanoseconds(lambda: rng.standard_normal((DRAWS, UNITS))),
        "Responses under the log": nanoseconds(lambda: log.draw(psi, rows, effects, noise)),
        "Responses under Box-Cox": nanoseconds(lambda: box_cox.draw(psi, rows, effects, noise)),
        "Gamma responses": nanoseconds(lambda: GammaResponse("beta", 1).draw(psi, rows, effects, noise)),
        "The mean and poverty measures": nanoseconds(lambda: evaluate(poverty, y, plain)),
        "Gini, median and quintile share, sort included": nanoseconds(lambda: evaluate(ranked, y, plain)),
        "The same with household weights": nanoseconds(lambda: evaluate(ranked, y, weighted)),
        "The lattice, per unit and replicate": nanoseconds(lambda: spread_units(rows.x, slopes, None, 4096), 100),
    }
    print(f"{setting('numba')}\n\n| Kernel | Nanoseconds | Share of the floor |\n|---|--:|--:|")
    for name, cost in (floor | costs).items():
        print(f"| {name} | {cost:.1f} | {cost / sum(floor.values()):.2f} |")


if __name__ == "__main__":
    main()
