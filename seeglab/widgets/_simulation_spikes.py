"""The simulation page's patch of cortex: its spikes, and the search for its area."""

from typing import Any

import xarray as xr

from seeglab._errors import InputError
from seeglab.forward._base import HeadModel
from seeglab.forward._candidates import CANDIDATES
from seeglab.forward._model import head_model
from seeglab.inverse._patch_search import fit_patch
from seeglab.plots import _simulation
from seeglab.plots._layers import Layer
from seeglab.plots._simulation import CM2
from seeglab.simulate._patch import cortical_patch
from seeglab.simulate._patch_spikes import patch_spikes
from seeglab.widgets._controls import Progress, picker, slider
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Missing, Panel, Text, box

MODELS = ("Infinite medium", "One sphere", "FEM, five tissues")
WIDER = (3.0, 2.0, 1.3)  # times the planted area; the search takes the first that the cortex holds
WAITING = "Press Run to simulate the patch's spikes."


class Spikes:
    """The controls, the panels and the latest result."""

    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.area = slider("Area (cm²)", 1, 30, 0.5, 6)
        self.model, self.searched = picker("Seen in", MODELS), picker("Searched in", MODELS)
        self.controls = [self.area, self.model, self.searched]
        self.traces, self.landscape, self.verdict = LivePlot(230), LivePlot(235), Text("score")
        parts = box("stack", [self.landscape, self.verdict])
        self.search = Panel("patch-search", "Area against conductivity", [parts])
        self.signals = Panel("patch-spikes", "Simulated spikes", [self.traces])
        self.panels = [self.search, self.signals]
        self.forget()

    def open(self, patient: Any) -> None:
        """Start afresh on a patient who has tissues and contacts."""
        self.patient = patient
        self._models: dict[str, HeadModel] = {}
        self.forget()

    def forget(self) -> None:
        """Drop the latest result."""
        self.patch: xr.Dataset | None = None
        self.spikes: xr.Dataset | None = None
        self.found: xr.Dataset | None = None
        self.warnings = ""

    def applies(self, _: Any) -> bool:
        """Every control and panel always does."""
        return True

    def run(self, point: list[float]) -> Any:
        """Simulate a patch by `point` and search for it; returns the place where it starts."""
        tissues, fit = self.patient.tissues, self.patient.fit
        self._names = self.model.value, self.searched.value
        with self.progress.doing("Growing the patch", 0, 3):
            self.patch = cortical_patch(tissues, point, self.area.value * CM2)
        with self.progress.doing(f"Simulating spikes in “{self.model.value}”", 1, 3):
            self.spikes = patch_spikes(self._built(self.model.value), self.patch, fit)
        if self.spikes.sizes["spike"]:
            with self.progress.doing(f"Searching in “{self.searched.value}”", 2, 3):
                model, peak = self._built(self.searched.value), self.spikes["topography"]
                self.found = fit_patch(model, peak, self._wider(point, self.patch), fit)
        return self.patch["position"].values[0]

    def _built(self, name: str) -> HeadModel:
        if name not in self._models:
            patient = self.patient
            self._models[name] = head_model(patient.tissues, patient.contacts, **CANDIDATES[name])
        return self._models[name]

    def _wider(self, point: list[float], patch: xr.Dataset) -> xr.Dataset:
        for times in WIDER:
            try:
                return cortical_patch(self.patient.tissues, point, times * self.area.value * CM2)
            except InputError:
                continue
        return patch

    def layers(self) -> tuple[list[Layer], str]:
        """What to paint on the slices, and their caption."""
        if self.patch is None:
            return [], "The patch grows from the cortex nearest the crosshair."
        area = float(self.patch["area"].sum()) / CM2
        return [_simulation.patch_layer(self.patch)], f"A patch of {area:.1f} cm²."

    def draw(self) -> None:
        """Fill the panels."""
        with self.signals.drawing():
            if self.spikes is None:
                raise Missing(WAITING)
            self.traces.draw(_simulation.spike_traces(self.spikes))
            self.signals.caption.say(
                f"{self.spikes.sizes['spike']} spikes in “{self._names[0]}”, without noise, at "
                "the contacts that see most of them."
            )
        with self.search.drawing():
            if self.spikes is None or self.found is None:
                raise Missing("The search follows, once there are spikes.")
            found, planted = self.found, self.spikes.attrs["parameters"]
            sigma = planted["conductivity"]["grey"]
            self.landscape.draw(_simulation.patch_search(found, planted["area"], sigma))
            area, low, high = (float(found[n]) / CM2 for n in ("area", "area_lower", "area_upper"))
            same = " With one model, it is the best case." * (self._names[0] == self._names[1])
            self.verdict.say(
                f"Simulated; darker fits better. Best: {area:.1f} cm² ({low:.1f} to {high:.1f}) "
                f"at {float(_simulation.brain_conductivity(found)):.2f} S/m.{same}"
            )
