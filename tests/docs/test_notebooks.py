"""Every notebook runs from the top, draws a plot, and prints no warning from a dependency."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each
@pytest.mark.notebook
def test_it_runs(path, tmp_path):
    # A process of its own keeps the kernel's sockets and event loop away from the other tests.
    script = (
        "import sys, nbclient, nbformat; "
        "nbformat.write(nbclient.execute(nbformat.read(sys.argv[1], 4), timeout=900), 'executed.ipynb')"
    )
    result = subprocess.run([sys.executable, "-c", script, path], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    cells = nbformat.read(tmp_path / "executed.ipynb", 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    printed = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert set(re.findall(r"\w+Warning", printed)) <= {"SaepplWarning"}


@each
def test_its_stored_outputs_name_no_folder(path):
    text = re.sub(r'"image/png": "[^"]*"', "", path.read_text(encoding="utf-8"))
    assert not re.search(r"site-packages|ipykernel_\d|/(tmp|home|root|Users)/", text)
