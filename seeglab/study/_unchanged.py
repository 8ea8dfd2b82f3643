"""Tell that a patient needs no work, without opening a recording or loading any science.

A run that ends well leaves a receipt: one digest of the version, the catalog's entry, and the size
and times of every input, sidecar, correction and result. While all of these stand, another run
would do nothing. A receipt that does not match only sends the patient through a proper run.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import seeglab
from seeglab._errors import InputError
from seeglab.io._catalog import CORRECTIONS, Catalog
from seeglab.io._files import write_text
from seeglab.io._label_names import label_table
from seeglab.io._store import FORMAT, Entry, Store, text_digest
from seeglab.study import _inputs

RECEIPT = ".receipt"
_UNWATCHED = {RECEIPT, ".lock", ".DS_Store"}  # the last is left by a look at the folder on macOS


def inputs_stamp(catalog: Catalog, name: str) -> str:
    """A digest of all that a run of this patient reads, short of the files' content."""
    patient = catalog.patients[name]
    # Sidecars are looked for anew, since one that appears is a change too.
    files = [*_inputs.files(*patient.sources()), catalog.folder / CORRECTIONS / name]
    if patient.tissues and (table := label_table(patient.tissues.path)):
        files.append(table)
    stated = repr([patient, catalog.settings(name)])
    return text_digest([seeglab.__version__, FORMAT, stated, [sorted(_stamps(f)) for f in files]])


def leave_receipt(store: Store, inputs: str) -> None:
    """Note that the results are those of `inputs`, a stamp taken before they were read."""
    write_text(store.folder / RECEIPT, _receipt(store.folder, inputs))


def unchanged_entries(catalog: Catalog, name: str) -> dict[str, Entry] | None:
    """Each stage's outcome if the patient's receipt still holds; otherwise None."""
    folder = catalog.results / name
    try:
        kept = (folder / RECEIPT).read_bytes()
        if kept != _receipt(folder, inputs_stamp(catalog, name)).encode():
            return None
        with (store := Store(folder)).locked():
            return store.entries
    except (InputError, OSError):  # a proper run says what is wrong
        return None


def _receipt(folder: Path, inputs: str) -> str:
    return text_digest([inputs, sorted(_stamps(folder))])


def _stamps(path: Path) -> Iterator[tuple[str, int, int, int]]:
    """A file's stamp, or one for each file and folder in a folder."""
    if path.is_file():
        yield _stamp(str(path))
    for folder, _, names in os.walk(path):
        yield folder, 0, 0, 0
        yield from (_stamp(os.path.join(folder, n)) for n in names if n not in _UNWATCHED)


def _stamp(path: str) -> tuple[str, int, int, int]:
    # The change time shows an edit whose modification time was put back, as `cp -p` does.
    found = os.stat(path) if os.path.exists(path) else os.lstat(path)
    return path, found.st_size, found.st_mtime_ns, found.st_ctime_ns
