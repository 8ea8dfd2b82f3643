"""One page for one patient, from traces to conductivities."""

from typing import Any

import ipywidgets as widgets

from seeglab.widgets import _panels
from seeglab.widgets._live import load_bokeh
from seeglab.widgets._page import Page, Text, guard, show
from seeglab.widgets._pickers import StimulationPicker, patient_picker


def overview(study: Any) -> widgets.Widget:
    """A page on which a patient and a stimulation of `study` are picked, and four views follow.

    They are raw and cleaned traces, the contacts in 3-D, measured against modelled potentials,
    and the conductivities. `study` comes from `open_study`; only its stored results are read.
    """
    panels = [
        _panels.TracesPanel(),
        _panels.HeadPanel(),
        _panels.PotentialsPanel(),
        _panels.ConductivityPanel(),
    ]
    return StimulationPage(study, "Overview", panels)


class StimulationPage(Page):
    """A page whose panels follow a patient picker and a stimulation picker."""

    def __init__(self, study: Any, title: str, panels: list[Any]) -> None:
        load_bokeh()
        self.study, self.panels = study, panels
        self.patient: Any = None
        self.patients, self.stimulations = patient_picker(study.patients), StimulationPicker()
        self._badge = Text("badge")
        super().__init__(title, [self._badge, self.patients, self.stimulations], panels)
        self.patients.observe(self._open_patient, "value")
        self.stimulations.choice.observe(self._update, "value")
        self._open_patient()

    def _open_patient(self, _: Any = None) -> None:
        # With no patient set, refilling the list of stimulations draws nothing.
        self.patient = None
        self._badge.say("")
        self.stimulations.offer(None)
        with guard(self.error):
            patient = self.study[self.patients.value]
            self._badge.say("Simulated patient" if patient.simulated else "")
            self.stimulations.offer(_panels.stimulations(patient))
            self.patient = patient
        for panel in self.panels:
            show(panel, self.patient is not None)
        self._update()

    def _update(self, _: Any = None) -> None:
        if self.patient is not None:
            for panel in self.panels:
                panel.update(self.patient, self.stimulations.choice.value)
