"""Controls that choose a patient and a stimulation."""

from collections.abc import Sequence

import ipywidgets as widgets
import numpy as np
import xarray as xr


def patient_picker(names: Sequence[str]) -> widgets.Dropdown:
    """A list of the study's patients."""
    picker = widgets.Dropdown(options=list(names), description="Patient")
    return picker.add_class("seeglab-patient")


class StimulationPicker(widgets.HBox):
    """A list of stimulations, with buttons that step through it. Observe `choice.value`."""

    def __init__(self) -> None:
        self.choice = widgets.Dropdown(description="Stimulation").add_class("seeglab-stimulation")
        self._back = widgets.Button(description="‹", tooltip="Previous stimulation")
        self._next = widgets.Button(description="›", tooltip="Next stimulation")
        self._back.on_click(lambda _: self._step(-1))
        self._next.on_click(lambda _: self._step(1))
        super().__init__([self.choice, self._back, self._next])

    def offer(self, data: xr.Dataset | xr.DataArray | None) -> None:
        """List the stimulations of `data` and choose the first; with none, the value is None."""
        numbers = [] if data is None else data["stimulation"].values.tolist()
        table = xr.Dataset(coords=None if data is None else data["stimulation"].coords)
        self.choice.options = [(describe(table.sel(stimulation=n)), n) for n in numbers]
        self.choice.index = 0 if numbers else None
        for control in self.children:
            control.disabled = not numbers

    def _step(self, by: int) -> None:
        if self.choice.index is not None:
            self.choice.index = (self.choice.index + by) % len(self.choice.options)


def describe(stimulation: xr.Dataset) -> str:
    """One line for one stimulation, leaving out what its files did not state."""
    at = {name: coord.item() for name, coord in stimulation.coords.items()}
    facts = [str(at["stimulation"]), f"{at['anode']}–{at['cathode']}"]
    for name, factor, unit in (("current", 1e3, "mA"), ("frequency", 1, "Hz")):
        if np.isfinite(at[name]):
            facts.append(f"{at[name] * factor:.3g} {unit}")
    return " · ".join(facts)
