"""Every notebook runs from top to bottom, and draws its figures."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.conftest import ROOT


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.thorough] * (path.stem == "quick_start"))
        for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
    ],
)
@pytest.mark.sweep(1)
def test_notebook(path, tmp_path, monkeypatch, request):
    if path.stem == "rent":
        monkeypatch.setenv("RENT_DATA", str(request.getfixturevalue("reference") / "rhBM_Price.Rdata"))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    plots = [cell for cell in notebook.cells if cell.cell_type == "code" and ".plot(" in cell.source]
    assert plots
    for cell in plots:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source
