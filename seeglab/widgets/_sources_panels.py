"""The views of one source and its dipole."""

from collections.abc import Sequence
from typing import Any

import ipywidgets as widgets
import xarray as xr

from seeglab.plots import _layers, _sources
from seeglab.plots import _source_tables as words
from seeglab.plots._scene import brain_surface, implant_scene
from seeglab.study._sources import stimulation_of
from seeglab.widgets._choice import Choice
from seeglab.widgets._controls import Table
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Missing, Panel, Text, box
from seeglab.widgets._panels import holds
from seeglab.widgets._planes import Planes
from seeglab.widgets._trame import viewer

ZOOM = 2.0  # a region of a few mm is lost in a view of the whole head
SHARP = 0.9  # of the highest MUSIC correlation; below it, most of the brain would be painted
PULSES = 4  # of a train, in its butterfly plot
LONGEST = 0.2  # s of a slow train or a single pulse, in the same


class SourcePanels:
    """The waveforms, the figures, the slices, the 3-D view and the potentials."""

    def __init__(self, choice: Choice, maps: widgets.Dropdown) -> None:
        self.waves, self.volts = LivePlot(200), LivePlot(200)
        self.planes, self.viewer = Planes(), viewer()
        self.table, self.trust, self.doubt = Table(), Text("score"), Text("warning")
        self.butterfly = Panel("butterfly", "Waveforms", [self.waves])
        self.potentials = Panel("potentials", "Potentials", [self.volts])
        self.figures = Panel("dipole", "Dipole", [box("stack", [self.table, self.trust])])
        slices = box("stack", [self.doubt, self.planes])
        self.slices = Panel("dipole-slices", "On slices", [slices], [maps, *self.planes.controls])
        self.scene = Panel("dipole-scene", "In 3-D", [self.viewer])
        self.panels = [self.butterfly, self.potentials, self.figures, self.slices, self.scene]
        self.planes.link(choice)
        self.viewer.link(choice)

    def open(self, mri: xr.DataArray | None, tissues: xr.DataArray, contacts: xr.DataArray) -> None:
        """Start on another patient's head."""
        self._under = [_layers.tissue_tints(tissues, 0.5)] if mri is None else []
        self.planes.set_volume(tissues if mri is None else mri, contacts=contacts, tissues=tissues)
        self.planes.zoom = ZOOM
        self.viewer.set_glass(brain_surface(tissues))

    def show(self, patient: Any, source: str, dipole: xr.Dataset | None, problem: str) -> None:
        """Draw a source; with no dipole, `problem` says why."""
        self._dipole, self._problem, number = dipole, problem, stimulation_of(source)
        with self.butterfly.drawing():
            if number is None:
                self._draw_spikes(patient.spikes, source)
            else:
                self._draw_pulses(patient, number)
        with self.potentials.drawing():
            self.volts.draw(_sources.explained(self._needed()))
            self.potentials.caption.say("The line should meet the dots.")
        with self.figures.drawing():
            facts = words.facts(self._needed())
            self.table.fill(["Source", source], list(facts.items()))
            self.trust.say(words.trust(self._needed(), patient.self_check))
        with self.scene.drawing():
            scene = implant_scene(patient.contacts, volts=self._needed()["measured"])
            self.viewer.set_scene(_sources.with_dipole(scene, self._needed()))
            self.scene.caption.say("Rings: the 95 % region.")
        self.show_map(None, [])

    def show_map(self, found: xr.Dataset | None, warnings: Sequence[str]) -> None:
        """Draw the dipole over what `map_sources` gave, or alone."""
        with self.slices.drawing():
            dipole, layers = self._needed(), list(self._under)
            caption = "The region allows for noise and misfit, not for a wide or second source."
            if found is not None:
                least = {"scan": 0.0, "music": SHARP * float(found["map"].max())}
                layers.append(_sources.map_layer(found["map"], least.get(found.attrs["method"])))
                caption = words.map_summary(found, dipole)
            with self.planes.hold_sync():
                self.planes.set_overlay(*layers, _sources.dipole_layer(dipole))
                self.planes.go_to(dipole["position"].values)
            self.slices.caption.say(caption)
            self.doubt.say(" ".join(warnings))

    def _needed(self) -> xr.Dataset:
        if self._dipole is None:
            raise Missing(self._problem)
        return self._dipole

    def _draw_spikes(self, spikes: xr.Dataset, name: str) -> None:
        ends = spikes.sel(group=name) if self._dipole is None else self._dipole
        window = float(ends["start"]), float(ends["stop"])
        self.waves.draw(_sources.butterfly(spikes["voltage"].sel(group=name), window))
        left_out = words.left_out(spikes, name)
        self.butterfly.caption.say(f"Left out: {left_out}." if left_out else "Window shaded.")

    def _draw_pulses(self, patient: Any, number: int) -> None:
        parts = next((one for one in patient.recordings if holds(one, number)), None)
        if parts is None:
            raise Missing(patient.why_missing("parts") or "This stimulation has no traces.")
        one = parts.sel(stimulation=number)
        length = min(LONGEST, PULSES / float(one["pulse_rate"]))
        shown = one["artefact"].where(one["usable"] == 1).sel(time=slice(-length / PULSES, length))
        self.waves.draw(_sources.butterfly(shown))
        self.butterfly.caption.say("The artefact; all pulses are fitted.")
