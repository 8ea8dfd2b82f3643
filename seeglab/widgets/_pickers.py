"""Controls that choose a patient, a stimulation and a contact."""

from collections.abc import Sequence
from typing import Any

import ipywidgets as widgets
import numpy as np
import xarray as xr

from seeglab.plots._marks import own_spelling
from seeglab.plots._select import along_shafts, shaft_of
from seeglab.widgets._choice import Choice
from seeglab.widgets._page import Panel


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
        self.choice.options = list(zip(_lines(data), numbers, strict=True))
        self.choice.index = 0 if numbers else None
        for control in self.children:
            control.disabled = not numbers

    def names_files_of(self, *panels: Panel) -> None:
        """Put the chosen stimulation's number in the names of these panels' downloads."""
        for panel in panels:
            panel.subjects.append(lambda: [f"stimulation-{self.choice.value}"])

    def _step(self, by: int) -> None:
        if self.choice.index is not None:
            self.choice.index = (self.choice.index + by) % len(self.choice.options)


def stimulation_facts(data: xr.Dataset | xr.DataArray) -> dict[str, list[str]]:
    """Each stimulation's number, pair, mA and Hz as text; "" for what its files did not state."""
    ends = zip(data["anode"].values, data["cathode"].values, strict=True)
    facts = {
        "No.": [str(number) for number in data["stimulation"].values],
        "Pair": [f"{anode}–{cathode}" for anode, cathode in ends],
    }
    for unit, values in (("mA", 1e3 * data["current"].values), ("Hz", data["frequency"].values)):
        facts[unit] = [f"{value:.3g}" if np.isfinite(value) else "" for value in values]
    return facts


def _lines(data: xr.Dataset | xr.DataArray | None) -> list[str]:
    rows = [] if data is None else zip(*stimulation_facts(data).values(), strict=True)
    return [
        " · ".join(filter(None, [number, pair, current and f"{current} mA", rate and f"{rate} Hz"]))
        for number, pair, current, rate in rows
    ]


class ContactPicker(widgets.HBox):
    """A list of shafts and one of the chosen shaft's contacts. They show a `Choice`, and set it."""

    def __init__(self, choice: Choice) -> None:
        self.shaft = widgets.Dropdown(description="Shaft").add_class("seeglab-mark-shaft")
        self.contact = widgets.Dropdown(description="Contact").add_class("seeglab-mark-contact")
        super().__init__([self.shaft, self.contact])
        self.add_class("seeglab-marker")
        self._choice, self._names, self._showing = choice, list[str](), False
        self.shaft.observe(lambda change: self._picked("shaft", change.new), "value")
        self.contact.observe(lambda change: self._picked("contact", change.new), "value")
        choice.observe(self._show, ["shaft", "contact"])

    def offer(self, channels: Sequence[str]) -> None:
        """List the contacts of these channels, and choose none."""
        self._names = along_shafts(list({name.split("-")[0] for name in channels}))
        self._choice.shaft = ""
        self._show()

    def _picked(self, what: str, name: str | None) -> None:
        if not self._showing:
            setattr(self._choice, what, name or "")

    def _show(self, _: Any = None) -> None:
        chosen, names = self._choice.now, np.array(self._names, str)
        shafts = list(dict.fromkeys(map(shaft_of, self._names)))
        contact = "".join(names[chosen.at_contact(self._names)][:1])
        self._showing = True
        try:
            for picker, options, value in (
                (self.shaft, shafts, own_spelling(chosen.shaft, shafts)),
                (self.contact, names[chosen.on_shaft(self._names)].tolist(), contact),
            ):
                labelled = (("none", ""), *((name, name) for name in options))
                with picker.hold_sync():
                    if picker.options != labelled:
                        picker.options = labelled
                    picker.value, picker.disabled = value if value in options else "", not options
        finally:
            self._showing = False
