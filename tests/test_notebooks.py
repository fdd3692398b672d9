"""Every notebook runs from top to bottom, with the cell tagged "parameters" made small."""

import shutil

import nbformat
import pytest
from helpers import ROOT, SHARED
from nbclient import NotebookClient

pytestmark = pytest.mark.long

SMALL = 'length = {"draws": 30, "warmup": 20}'
OTHER_PARAMETERS = {
    "4-pachycladon": f"study_file = {str(SHARED / 'data/treebase/S2250.xml')!r}",
    "5-gpu": "data = allopp.demo_data()",
    "6-simulation-study": 'analyses_file, theta = "study-analyses.tsv", 0.008',
}


@pytest.mark.parametrize("name", sorted(file.stem for file in (ROOT / "notebooks").glob("*.ipynb")))
def test_notebook_runs(name, tmp_path, monkeypatch):
    if "pachycladon" in name and not SHARED.is_dir():
        pytest.skip("needs the folder ../shared")
    monkeypatch.delenv("MPLBACKEND")
    folder = shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    notebook = nbformat.read(folder / f"{name}.ipynb", as_version=4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source = f"{SMALL}\n{OTHER_PARAMETERS.get(name, '')}"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())}
    assert "text/html" in shown and ("image/png" in shown or name == "5-gpu")
