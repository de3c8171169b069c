import json
import re
import runpy

import nbformat
import pytest

from tests.small_town import ROOT, without_java

SCRIPT = runpy.run_path(str(ROOT / "scripts/run_tutorial.py"))
NOTEBOOK = SCRIPT["NOTEBOOK"]
PICTURES = 3


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
def test_the_tutorial_runs_with_no_java_and_what_it_says_holds(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    no_spark = "import sys; assert 'pyspark' not in sys.modules"
    notebook.cells.append(nbformat.v4.new_code_cell(no_spark))
    SCRIPT["run"](notebook, str(tmp_path), env=without_java(tmp_path))
    assert pictures(notebook) == PICTURES
    assert any("The model is exact" in output.get("text", "") for output in outputs(notebook))
    metrics = json.loads((tmp_path / "ditras-tutorial/report/metrics.json").read_text())
    auc = {name: one["routines"]["auc"] for name, one in metrics["synthetic"].items()}
    assert auc["routines"] < auc["paper's model"]


def test_the_stored_tutorial_can_be_read_without_running_it():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run scripts/run_tutorial.py."
    assert pictures(notebook) == PICTURES
    assert NOTEBOOK.stat().st_size < 400_000
    for cell in notebook.cells:
        for link in re.findall(r"\]\(([^)]+)\)", cell.source):
            assert (NOTEBOOK.parent / link).exists(), link
