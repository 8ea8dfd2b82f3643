import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("SEEGLAB_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    """The folder of public test data (`data/`) and exact solutions (`reference/`)."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public test data is not beside this checkout (set SEEGLAB_SHARED)")
    return SHARED


@pytest.fixture(scope="session")
def small_catalog(tmp_path_factory):
    """The catalog of a small simulated patient, already run. Copy its folder to change it."""
    from small_patient import write_small_patient

    from seeglab.cli import main

    catalog = write_small_patient(tmp_path_factory.mktemp("small"))
    assert main(["run", str(catalog)]) == 0
    return catalog


@pytest.fixture(scope="session")
def spiking_catalog(small_catalog, tmp_path_factory):
    """The same patient with a recording of spikes too, already run."""
    from shutil import copytree

    from small_patient import write_spikes

    from seeglab.cli import main

    folder = copytree(small_catalog.parent, tmp_path_factory.mktemp("spiking") / "study")
    write_spikes(folder)
    catalog = folder / small_catalog.name
    catalog.write_text(catalog.read_text().replace("[day1.edf]", "[day1.edf, spikes.edf]"))
    assert main(["run", str(catalog)]) == 0
    return catalog


@pytest.fixture(scope="session")
def small_head(tmp_path_factory):
    """A folder with a coarse simulated patient's raw files, named as the demo's. Only read it."""
    from small_head import write_small_head

    return write_small_head(tmp_path_factory.mktemp("head"))
