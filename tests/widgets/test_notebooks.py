"""Every notebook runs from top to bottom in a kernel of its own."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_from_a_fresh_kernel(path, small_catalog, tmp_path, monkeypatch):
    monkeypatch.setenv("SEEGLAB_CATALOG", str(small_catalog))
    monkeypatch.setenv("JUPYTER_PREFER_ENV_PATH", "1")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    # A widget catches its callbacks' errors and shows them, so the cell itself would pass.
    (saved,) = notebook.metadata.widgets.values()
    states = [model["state"] for model in saved["state"].values()]
    errors = [s["value"] for s in states if "seeglab-error" in s.get("_dom_classes", ())]
    assert errors and all(error.endswith("></span>") for error in errors), errors
    assert any(
        model["model_name"] in ("BokehModel", "AnyModel") for model in saved["state"].values()
    )
    assert not (small_catalog.parent / "corrections").exists()
