"""Sweep PyMC's univariate distributions through the graph solver, as the response and as the effect.

Each is fitted to 200 rows drawn from itself. Its density, gradient and draws are compared with PyMC's,
and the fit's CPU time with that of a plain normal or Poisson model in the same run.

    python -m benchmarks.engine.distributions [--no-compare] [NAME ...]
"""

from __future__ import annotations

import argparse
import re
import statistics
import time
import warnings

import pymc as pm

import saeppl as sp
from saeppl.engine.linker.tools import is_discrete
from saeppl.engine.quadrature import functions
from tests.engine.catalogue import CASES, Case, compare, fitted, survey


def timed(case: Case) -> tuple[sp.Fit, float]:
    """The fit and its CPU seconds, with no functions left over from an earlier model."""
    table = survey(case)
    functions._remembered.clear()
    start = time.process_time()
    fit = fitted(case, table)
    return fit, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="patterns; only the cases that match one are run")
    parser.add_argument("--no-compare", action="store_true", help="time the fits and nothing else")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    plain = {
        name: statistics.median(timed(CASES[name])[1] for _ in range(3))
        for name in ("response Normal", "response Poisson")
    }
    print(f"PyMC {pm.__version__}; plain fits take", ", ".join(f"{seconds:.2f} s" for seconds in plain.values()))
    ratios, faults = {}, {}
    for name, case in CASES.items():
        if options.names and not any(re.search(pattern, name) for pattern in options.names):
            continue
        try:
            fit, seconds = timed(case)
            is_count = is_discrete(fit.pymc_model["y"])
            ratios[name] = seconds / plain["response Poisson" if is_count else "response Normal"]
            found = ([] if fit.converged else ["not converged"]) + ([] if options.no_compare else compare(fit))
        except Exception as error:  # one broken case must not hide the others
            found = [f"{type(error).__name__}: {error}"[:200]]
        print(f"{name:48} {ratios.get(name, float('nan')):5.1f}  {'; '.join(found)}", flush=True)
        if found:
            faults[name] = found
    worst = sorted(ratios, key=ratios.__getitem__, reverse=True)
    print(f"{len(ratios)} fits; median ratio {statistics.median(ratios.values()):.1f}; {len(faults)} with faults")
    print("The slowest:")
    print(", ".join(f"{name} {ratios[name]:.1f}" for name in worst[:5]))
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
