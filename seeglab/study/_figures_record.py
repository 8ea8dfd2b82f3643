"""What a figure was made from, with nothing that ties it to a machine, a day or a person."""

import hashlib
import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

from seeglab import __version__
from seeglab._errors import InputError
from seeglab.io._store import STORE_NAME, _content_digest
from seeglab.plots._static import DPI, WIDTHS
from seeglab.study import _inputs
from seeglab.study._figures import Figure, stages_of
from seeglab.study._graph import Stage, _blank_entry
from seeglab.study._open import PatientResults


class Origins:
    """The results and the files behind one patient's figures."""

    def __init__(self, patient: PatientResults) -> None:
        self._patient, self._store = patient, patient._store
        self._hashes: dict[Path, str] = {}

    def results(self, figure: Figure) -> list[str]:
        """The stages whose results a figure stands on; none if it cannot be drawn."""
        own = [
            [name for name in stages_of(self._patient, kind) if self._store.current(name)]
            for kind in figure.stages
        ]
        found = {name for names in own for name in names} if own[0] else set()
        entries = self._store.entries
        for name in reversed(entries):  # each stage comes after those that it needs
            found.update(entries[name].needs if name in found else ())
        return [name for name in entries if name in found]

    def files(self, figure: Figure) -> list[Path]:
        """The input files that drawing a figure reads."""
        return _inputs.files(*(getattr(self._patient._inputs, key) for key in figure.inputs))

    @cached_property
    def unchanged(self) -> dict[str, Stage]:
        """The stages whose files and settings are still those that gave their stored result."""
        from seeglab.study._run import stages

        try:
            return {
                stage.name: stage
                for stage in stages(self._patient._catalog, self._patient.name)
                if isinstance(stage, Stage) and self._is_stored(stage)
            }
        except (InputError, OSError):
            return {}

    def _is_stored(self, stage: Stage) -> bool:
        entries = self._store.entries
        known = all(name in entries for name in (stage.name, *stage.needs, *stage.uses))
        return known and _blank_entry(stage, self._store).key == entries[stage.name].key

    def record(self, name: str, figure: Figure, caption: str, faces: bool) -> bytes:
        """A figure's JSON record. Files that may have changed since the run are not vouched for."""
        results = self.results(figure)
        stages = [self.unchanged[stage] for stage in results if stage in self.unchanged]
        files = {*self.files(figure), *(file for stage in stages for file in stage.files)}
        inputs = sorted((self._name(file), self._hash(file)) for file in files if file.exists())
        record = {
            "figure": name,
            "caption": caption,
            "seeglab": __version__,
            "simulated": self._patient.simulated,
            "parameters": {"width_mm": WIDTHS[figure.width], "dpi": DPI, "faces": faces},
            "inputs": [{"name": file, "sha256": digest} for file, digest in inputs],
            "results": {stage: self._result(stage) for stage in results},
        }
        return (json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode()

    def _result(self, stage: str) -> dict[str, Any]:
        entry, attrs = self._store.entries[stage], self._store.read(stage).attrs
        return {
            "name": f"{STORE_NAME}/{entry.group}",
            "digest": entry.digest,
            "inputs_unchanged": stage in self.unchanged,
        } | {key: attrs[key] for key in ("method", "parameters") if key in attrs}

    def _name(self, file: Path) -> str:
        """Relative to the catalog; the folders of a file elsewhere are the machine's own."""
        folder = self._patient._catalog.folder
        for settle in (os.path.abspath, os.path.realpath):
            if (place := Path(settle(file))).is_relative_to(settle(folder)):
                return place.relative_to(settle(folder)).as_posix()
        return file.name

    def _hash(self, file: Path) -> str:
        if file not in self._hashes:
            if file.is_dir():
                self._hashes[file] = _content_digest(file)
            else:
                with file.open("rb") as stream:
                    self._hashes[file] = hashlib.file_digest(stream, "sha256").hexdigest()
        return self._hashes[file]
