"""The files of a BIDS data set: which there are, what their names say, and which are only stubs."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from seeglab._errors import InputError
from seeglab.io._sidecars import BIDS_DEPTH

# BIDS has no place for a CT yet; `ct` is the one proposed, and many use `anat`.
_FOLDER = re.compile(r"(?:sub|ses)-[a-z0-9+]+|ieeg|anat|ct", re.IGNORECASE | re.ASCII)
_FILE = re.compile(r"sub-[A-Za-z0-9+]{1,40}_")
_POINTER = re.compile(rb"(?:/|(?:\.\./)*\.git/)annex/objects/|version https://git-lfs")


@dataclass
class Entry:
    """A line of a catalog, taken or left out, and why."""

    key: str
    path: Path
    note: str = ""
    taken: bool = True
    doubt: bool = False  # a person should look at it
    options: dict[str, str | Path] = field(default_factory=dict)

    def leave(self, why: str, doubt: bool = False) -> "Entry":
        self.taken, self.note, self.doubt = False, why, doubt
        return self

    def question(self, why: str) -> "Entry":
        self.note, self.doubt = f"{self.note}; {why}".removeprefix("; "), True
        return self


def walk(folder: Path, unread: list[str], depth: int = BIDS_DEPTH) -> Iterator[Path]:
    """Each subject's raw files, dangling links too. Folders passed over are added to `unread`."""
    try:
        paths = sorted(folder.iterdir(), key=natural)
    except OSError as error:
        unread.append(f"{folder}: {error.strerror}")
        return
    if not paths and folder.name.startswith("sub-"):
        unread.append(f"{folder}: it is empty; with DataLad, `datalad get` it")
    for path in paths:
        if not os.path.isdir(path) or path.suffix == ".mefd":
            if _FILE.match(path.name):
                yield path
            elif path.name.startswith(("sub-", "ses-")):
                unread.append(f"{path}: {absence(path) or 'this is not a BIDS name'}")
        elif depth and _FOLDER.fullmatch(path.name):
            yield from walk(path, unread, depth - 1)
        elif path.name == "eeg":
            unread.append(f"{path}: only intracranial recordings are taken")
        elif path.name.startswith(("sub-", "ses-")):
            unread.append(f"{path}: a BIDS label holds only letters and digits")


def natural(path: Path) -> list[str]:
    """A key by which `run-2` sorts before `run-10`."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(12), part) for part in path.parts]


def root_of(folder: Path) -> Path:
    """The data set's root, when `folder` is one of its subjects or sessions."""
    while _FOLDER.fullmatch(folder.name) and not (folder / "dataset_description.json").exists():
        folder = folder.parent
    return folder


def entities(path: Path) -> dict[str, str]:
    """The `key-label` pairs of a name."""
    parts = (part.partition("-") for part in path.name.split(".")[0].split("_"))
    return {key: label for key, dash, label in parts if dash}


def ending(path: Path) -> str:
    """A name's suffix and extension, in lower case: `t1w.nii.gz`."""
    return path.name.rpartition("_")[2].lower()


def absence(path: Path) -> str | None:
    """Why a file's content is not there to be read; None if it is."""
    fetch = "its content has not been fetched (`datalad get`, `git annex get` or `git lfs pull`)"
    if not os.path.exists(path):
        if not os.path.islink(path):
            return "it is not there"
        return fetch if "annex" in os.readlink(path) else "it is a link to nothing"
    if not path.is_file():
        return "it is not a file"
    try:
        with path.open("rb") as file:
            start = file.read(200)
    except OSError as error:
        return f"it cannot be read ({error.strerror})"
    return "it is empty" if not start else fetch if _POINTER.match(start) else None


def brief(error: InputError, path: Path) -> str:
    """A reader's message, without the folder that the entry already shows."""
    return str(error).replace(f"{path.parent}{os.sep}", "").rstrip(".")
