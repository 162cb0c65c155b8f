"""The notebook in examples/, run as it stands in a new kernel."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples/compare.ipynb"


def test_the_notebook_shows_a_table_and_a_plot(tmp_path, monkeypatch):
    """Chance is 0.1. At an epsilon of 8, MVU reaches about 0.85."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)

    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
    lines = [line.split() for line in printed.splitlines() if line[-1:].isdigit() and "±" in line]
    accuracies = {(name, epsilon): float(mean) for name, epsilon, _, mean, *_ in lines}
    assert len(accuracies) == 10
    assert {name for name, _ in accuracies} == {"mvu", "gaussian", "signsgd", "none"}
    assert accuracies["mvu", "8"] > 0.7
    assert "FAILED" not in printed
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 1
