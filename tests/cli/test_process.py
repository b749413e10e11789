"""What only a process of its own can show."""

import signal
import subprocess
import sys

import pytest

import saeppl as sp

SAEPPL = [sys.executable, "-m", "saeppl"]


def test_version():
    result = subprocess.run([*SAEPPL, "--version"], capture_output=True, text=True, check=True)
    assert result.stdout == f"saeppl {sp.__version__}\n"


@pytest.mark.parametrize("command", [[], ["estimate"], ["demo"]])
def test_help_imports_no_numerical_library(command):
    traced = [sys.executable, "-X", "importtime", *SAEPPL[1:], *command, "--help"]
    result = subprocess.run(traced, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "Usage" in result.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "pyarrow", "scipy", "numba", "matplotlib", "pymc"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_without_waiting_for_busy_threads(tables, tmp_path):
    # Each area's task never ends, so the process can only stop by abandoning its threads.
    script = """
import os, signal, threading
from saeppl.cli import main
from saeppl.pipeline import blocks as predicting
from saeppl.runtime.workers import Workers

def never_ends(*arguments):
    os.write(1, b"busy\\n")
    threading.Event().wait()

predicting.Resampler = lambda *arguments: Workers(2).map(never_ends, [1, 2], "")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
main()
"""
    (tmp_path / "out.csv").write_text("old")
    flags = ["--formula=income ~ age", "--area=district", "--population=census.csv", "--out=out.csv"]
    command = [sys.executable, "-c", script, "estimate", "survey.csv", *flags]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "busy\n"
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT
    assert errors.endswith("Interrupted.\n")
    assert "Traceback" not in errors
    assert (tmp_path / "out.csv").read_text() == "old"
