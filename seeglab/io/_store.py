"""A patient's result store: one Zarr group per result, and an index of those that are current.

A group is named after all that went into it and never rewritten, and the index is replaced in one
step. So a run that is killed, or read while it works, shows whole results or none.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import filelock

from seeglab._errors import InputError, warn
from seeglab.io._files import PARTIAL, remove, replacing, write_text

if TYPE_CHECKING:
    from seeglab.io._zarr import Result

FORMAT = 1
STORE_NAME = "store.zarr"


class DamagedStore(InputError):
    """A stored result that cannot be read."""


@dataclass
class Entry:
    """What the index says of one stage."""

    state: Literal["done", "skipped", "failed"]
    reason: str = ""  # why it was skipped, or how it failed
    key: str = ""  # of its inputs and parameters
    needs: dict[str, str] = field(default_factory=dict)  # the digest of each result that it used
    group: str = ""
    digest: str = ""  # of its result
    size: int = 0  # bytes
    summary: str = ""
    warnings: list[str] = field(default_factory=list)


class Store:
    """The store in a patient's results folder. Making one writes nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / STORE_NAME
        self._asked: set[str] = set()
        self._read_index()

    def _read_index(self) -> None:
        self.entries: dict[str, Entry] = {}
        self._digests: dict[str, list[Any]] = {}
        self.exported = ""
        self.damaged = False
        if not (self.path / "zarr.json").exists():
            return
        try:
            index = json.loads((self.path / "zarr.json").read_text("utf-8"))["attributes"]
            if index["seeglab_format"] <= FORMAT:
                self.entries = {name: Entry(**entry) for name, entry in index["stages"].items()}
                self._digests, self.exported = index["digests"], index["exported"]
                return
        except (ValueError, KeyError, TypeError, AttributeError):
            self.entries, self.damaged = {}, True
            return
        raise InputError(
            f"{self.path}: this store has format {index['seeglab_format']}, and this seeglab "
            f"reads format {FORMAT}. It was left untouched; upgrade seeglab."
        )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep every other writer out of the patient's folder."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"{self.folder}: another run is writing here; let it end.") from None
        try:
            self._read_index()
            yield
        finally:
            lock.release()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the store for one run; on a clean end, drop what the index no longer names."""
        with self.locked():
            if self.damaged:
                warn(f"{self.path}: the store's index is damaged; its results are rebuilt.")
            yield
            self._digests = {k: v for k, v in self._digests.items() if k in self._asked}
            self.save_index()
            current = {entry.group for entry in self.entries.values()} | {"zarr.json"}
            unused = [child for child in self.path.iterdir() if child.name not in current]
            for path in [*unused, *self.folder.glob(f"{PARTIAL}*")]:
                remove(path)

    def save_index(self) -> None:
        """Write the index, as the attributes of the root group."""
        index = {
            "seeglab_format": FORMAT,
            "stages": {name: asdict(entry) for name, entry in self.entries.items()},
            "digests": self._digests,
            "exported": self.exported,
        }
        root = {"zarr_format": 3, "node_type": "group", "attributes": index}
        write_text(self.path / "zarr.json", json.dumps(root, indent=1))

    def record(self, name: str, entry: Entry) -> None:
        """Enter a stage's outcome in the index."""
        if self.entries.get(name) != entry:
            self.entries[name] = entry
            self.save_index()

    def write(self, result: "Result", entry: Entry) -> None:
        """Write a result to the entry's group, and note its size and digest there."""
        from seeglab.io._zarr import write_result

        with replacing(self.path / entry.group) as partial:
            write_result(result, partial)
        entry.size = _size(self.path / entry.group)
        entry.digest = self.digest(self.path / entry.group)

    def is_whole(self, entry: Entry) -> bool:
        """Whether a result's files hold what was written to them."""
        return self.digest(self.path / entry.group) == entry.digest

    def current(self, name: str) -> bool:
        """Whether a stage is done, from the results that the stages before it now have."""
        entry = self.entries.get(name)
        return (
            entry is not None
            and entry.state == "done"
            and all(
                self.current(need) and self.entries[need].digest == digest
                for need, digest in entry.needs.items()
            )
        )

    def read(self, name: str) -> "Result":
        """A stage's result."""
        from seeglab.io._zarr import read_result

        entry = self.entries[name]
        problem = DamagedStore(
            f"{self.path / entry.group}: this result is damaged or has been replaced. "
            "Run `seeglab run`, then open the study again."
        )
        if _size(self.path / entry.group) != entry.size:
            raise problem
        try:
            return read_result(self.path / entry.group)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise problem from error

    def digest(self, path: Path) -> str:
        """The digest of a file's or folder's content, read again only once it has been touched."""
        stamps = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, _files(path))]
        # Paths often hold a patient's name, so the index keeps only their digest.
        place, stamp = text_digest(str(path)), text_digest(stamps)
        if self._digests.get(place, [None])[0] != stamp:
            self._digests[place] = [stamp, _content_digest(path)]
        self._asked.add(place)
        return self._digests[place][1]


def text_digest(value: Any) -> str:
    """A digest of plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _content_digest(path: Path) -> str:
    """A digest of a file's bytes, or of all the files in a folder."""
    digests = []
    for file in _files(path):
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return text_digest(digests)


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.exists() else []
    # File browsers leave hidden files in the folders that they show.
    return sorted(file for file in path.rglob("[!.]*") if file.is_file())


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in _files(path))
