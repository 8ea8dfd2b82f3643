"""One page for simulating in a patient's head: spikes, and the cost of a wrong model."""

from contextlib import suppress
from typing import Any

import ipywidgets as widgets

from seeglab._errors import InputError
from seeglab.plots import _layers
from seeglab.study._graph import collected_warnings
from seeglab.widgets._controls import Progress, button, picker
from seeglab.widgets._live import load_bokeh
from seeglab.widgets._page import Panel, box, show
from seeglab.widgets._panels import needed
from seeglab.widgets._patient_page import PatientPage
from seeglab.widgets._planes import Planes
from seeglab.widgets._simulation_errors import Errors
from seeglab.widgets._simulation_spikes import Spikes


def simulation(study: Any) -> widgets.Widget:
    """A page that simulates a cortical patch's spikes, and maps what model errors cost.

    It needs a patient's tissues and contacts, computes only when a button is pressed, and writes
    nothing. `study` comes from `open_study`.
    """
    load_bokeh()
    return SimulationPage(study)


class SimulationPage(PatientPage):
    """Two experiments that share the slices, whose crosshair gives their place."""

    def __init__(self, study: Any) -> None:
        self.progress, self.planes = Progress(), Planes()
        self.spikes, self.errors = Spikes(self.progress), Errors(self.progress)
        self.mode = picker("Simulate", ["Spikes", "Model errors"])
        self.run = button("Run", lambda: self.act(self._run))
        self.slices = Panel("simulated-slices", "Simulated", [self.planes], self.planes.controls)
        controls = [self.mode, *self.spikes.controls, *self.errors.controls, self.run]
        super().__init__(
            study,
            "Spikes and model errors",
            [self.slices, *self.spikes.panels, *self.errors.panels],
            [box("bar", controls).add_class("seeglab-experiment")],
            progress=self.progress,
        )
        self.planes.link(self.choice)
        self.follow(self._draw, self.mode, self.errors.orientation)
        self.follow(self._choose_case, self.errors.case)
        self.choose_patient()

    @property
    def experiment(self) -> Spikes | Errors:
        """The one on show."""
        return self.spikes if self.mode.value == "Spikes" else self.errors

    def subject(self) -> list[str]:
        return list(dict.fromkeys([*super().subject(), "simulated"]))

    def open_patient(self) -> None:
        tissues, contacts = (needed(self.patient, stage) for stage in ("tissues", "contacts"))
        mri = None
        with suppress(InputError):  # the labels outlive the file that they came from
            mri = self.patient.mri
        self._under = [_layers.tissue_tints(tissues, 0.35)] if mri is None else []
        self.planes.set_volume(tissues if mri is None else mri, contacts=contacts, tissues=tissues)
        self.spikes.open(self.patient)
        self.errors.open(self.patient)

    def _open(self) -> None:
        super()._open()
        # An open patient has had every panel shown, those of the other experiment too.
        if self.slices.layout.display != "none":
            self._draw()

    def _choose_case(self) -> None:
        self.errors.choose_case()
        self._draw()

    def _run(self) -> None:
        experiment = self.experiment
        experiment.forget()
        try:
            with collected_warnings() as warnings:
                place = experiment.run(self.planes.point)
            experiment.warnings = " ".join(dict.fromkeys(warnings))
            if place is not None:
                self.planes.go_to(place)
        finally:
            self._draw()

    def _draw(self) -> None:
        experiment = self.experiment
        for one in (self.spikes, self.errors):
            for part in (*one.controls, *one.panels):
                show(part, one is experiment and one.applies(part))
        self.warning.say(experiment.warnings)
        with self.slices.drawing():
            layers, caption = experiment.layers()
            self.planes.set_overlay(*self._under, *layers)
            self.slices.caption.say(caption)
        experiment.draw()
