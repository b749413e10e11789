import re
from pathlib import Path

import numpy as np
import pytest

import saeppl as sp
from saeppl.cli.demo import TYPICAL_SEED


def test_demo_prints_estimates_beside_the_truth_and_saves_a_plot(run):
    result = run("demo")
    assert (result.status, result.err) == (0, "")
    assert max(map(len, result.out.splitlines())) <= 80
    assert Path("saeppl-demo.png").read_bytes().startswith(b"\x89PNG")

    survey, census = sp.datasets.income(TYPICAL_SEED)
    poor = census["income"] < round(0.6 * survey["income"].median())
    truth = 100 * poor.groupby(census["district"]).mean().to_numpy()
    rows = [line.split() for line in result.out.splitlines() if re.match(r"D\d\d ", line)]
    n, estimate, printed_truth = (np.array([float(row[index]) for row in rows]) for index in (1, 3, 4))
    assert printed_truth == pytest.approx(truth, abs=0.051)

    direct, model = (float(re.search(rf" sampled: {name} +(\S+)", result.out)[1]) for name in ("direct", "model"))
    assert model == pytest.approx(np.abs(estimate - truth)[n > 0].mean(), abs=0.1)
    assert model < direct
    covered = int(re.search(r"cover it +(\d+) of 30", result.out)[1])
    assert covered == sum(row[-1] == "yes" for row in rows) >= 26


def test_demo_refuses_a_plot_format_before_it_starts(run):
    result = run("demo", "--out", "plot.bmp")
    assert (result.status, result.out) == (1, "")
    assert "must end in .png" in result.err
