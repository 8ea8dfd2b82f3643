"""The demo patient with its catalog, written beside whatever the user already has."""

from pathlib import Path

from seeglab._errors import InputError
from seeglab.io._catalog import Catalog
from seeglab.io._files import write_text
from seeglab.io._paths import DEFAULT_NAME
from seeglab.study._copies import shipped
from seeglab.study._graph import Say

PATIENT = "demo"
SECOND_NAME = "demo_catalog.yaml"  # where the folder's own catalog is about other patients
SPIKES = f"{PATIENT}/spikes.edf"  # a demo that version 0.1.0 wrote has none


def write_example(folder: Path, say: Say) -> Path:
    """Write what is not there yet, replacing nothing; returns the catalog's path."""
    names = (folder / DEFAULT_NAME, folder / SECOND_NAME)
    catalog = next((path for path in names if not path.exists() or _has_demo(path)), None)
    if catalog is None:
        raise InputError(f"{folder}: both {DEFAULT_NAME} and {SECOND_NAME} hold other patients.")
    if not (folder / PATIENT / "truth").is_dir():
        from seeglab.study._demo import write_demo

        say(f"Simulating a patient into {PATIENT}/")
        write_demo(folder)
    if not catalog.exists():
        lines = shipped(DEFAULT_NAME).read_text("utf-8").splitlines(keepends=True)
        if not (folder / SPIKES).exists():
            lines = [line for line in lines if SPIKES not in line]
        write_text(catalog, "".join(lines))
    return catalog


def _has_demo(path: Path) -> bool:
    patients = Catalog(path).patients
    return PATIENT in patients and patients[PATIENT].simulated
