"""A page about one patient at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as widgets

from seeglab.plots import _style
from seeglab.widgets._controls import Progress
from seeglab.widgets._page import Missing, Page, Panel, Text, show
from seeglab.widgets._pickers import patient_picker


def stage_warnings(patient: Any, stage: str) -> list[str]:
    """What a stage warned of in the last run."""
    entry = patient._store.entries.get(stage)
    return [] if entry is None else list(entry.warnings)


class PatientPage(Page):
    """Has a patient picker, and shows `panels` and `between` once `open_patient` has filled them.

    A subclass ends its `__init__` with `self.choose_patient()`.
    """

    def __init__(
        self,
        study: Any,
        title: str,
        panels: Sequence[Panel],
        between: Sequence[widgets.Widget] = (),
        *,
        progress: Progress | None = None,
    ) -> None:
        self.study, self.patients = study, patient_picker(study.patients)
        self.patient: Any = None
        self._shafts: list[str] = []
        self.warning, self.note, self._badge = Text("warning"), Text("note"), Text("badge")
        self._progress = progress or Progress()
        self._parts = [*between, *panels]
        controls = [self._badge, self.patients]
        super().__init__(
            title, controls, panels, [self._progress, *between, self.warning, self.note]
        )
        self.patients.observe(lambda _: self.choose_patient(), "value")

    def open_patient(self) -> None:
        """Fill the panels from `self.patient`, or raise `Missing`."""
        raise NotImplementedError

    def choose_patient(self) -> None:
        """Show the picker's patient; if that fails, nothing of the last one stays up."""
        self.act(self._open)

    def act(self, action: Callable[..., None], *arguments: Any) -> None:
        # Another page in this kernel may have drawn another patient since.
        if not self._at_work:
            _style.use_implant(self._shafts)
        super().act(action, *arguments)

    def _open(self) -> None:
        for text in (self.warning, self.note, self._badge):
            text.say("")
        for part in self._parts:
            show(part, False)
        self.patient = self.study[self.patients.value]
        self._badge.say("Simulated patient" if self.patient.simulated else "")
        self._shafts = self.patient._shafts
        _style.use_implant(self._shafts)
        try:
            with self._progress.doing("Opening the patient"):
                self.open_patient()
        except Missing as missing:
            self.note.say(str(missing))
            return
        for part in self._parts:
            show(part, True)
