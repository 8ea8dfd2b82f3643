"""The panels that pages are made of. Each has `update(patient, stimulation)`."""

from typing import Any

import numpy as np
import xarray as xr

from seeglab.plots._conductivity import conductivities
from seeglab.plots._fit_tables import per_stimulation
from seeglab.plots._potentials import potentials
from seeglab.plots._scene import brain_surface, implant_scene
from seeglab.plots._traces import pick_traces, trace_stack
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Missing, Panel
from seeglab.widgets._viewer import Viewer


def needed(patient: Any, stage: str) -> Any:
    """A stage's result, or else the sentence that says why there is none."""
    result = getattr(patient, stage)
    if result is None:
        raise Missing(patient.why_missing(stage))
    return result


def stimulations(patient: Any) -> xr.Dataset | xr.DataArray | None:
    """The first of a patient's results that lists stimulations."""
    results = (getattr(patient, stage) for stage in ("measured", "predicted", "parts"))
    return next((result for result in results if result is not None), None)


def holds(result: xr.Dataset | xr.DataArray | None, stimulation: int | None) -> bool:
    """Whether a result exists and covers a stimulation."""
    return result is not None and stimulation in result["stimulation"].values.tolist()


class TracesPanel(Panel):
    """Raw traces beside cleaned ones."""

    def __init__(self) -> None:
        self._plots = {"voltage": LivePlot(330), "brain": LivePlot(330)}
        super().__init__("traces", "Raw and cleaned traces", list(self._plots.values()))

    def update(self, patient: Any, stimulation: int | None) -> None:
        with self.drawing():
            # Recordings may differ in rate, and then there is no one `parts` for them all.
            parts = next((one for one in patient.recordings if holds(one, stimulation)), None)
            if parts is None or stimulation is None:
                raise Missing(patient.why_missing("parts") or "This stimulation has no traces.")
            epoch = pick_traces(parts, stimulation)
            for part, plot in self._plots.items():
                plot.draw(trace_stack(epoch, part))
            self.caption.say("The contacts with the most artefact; the stimulation is shaded.")


class HeadPanel(Panel):
    """The contacts in the brain, coloured by potential."""

    def __init__(self) -> None:
        self._viewer, self._patient = Viewer(), None
        super().__init__("implant", "Contacts", [self._viewer])

    def update(self, patient: Any, stimulation: int | None) -> None:
        with self.drawing():
            if patient.contacts is None and patient.tissues is None:
                raise Missing(patient.why_missing("contacts"))
            if patient is not self._patient:
                tissues = patient.tissues
                self._viewer.set_glass(None if tissues is None else brain_surface(tissues))
                self._patient = patient
            if patient.contacts is None:
                self._viewer.set_scene(None)
                self.caption.say(patient.why_missing("contacts"))
                return
            volts, pair, caption = None, [], "Coloured by shaft"
            if holds(patient.measured, stimulation):
                volts, caption = patient.measured["coefficient"], "Measured potentials"
            elif holds(patient.predicted, stimulation):
                volts, caption = patient.predicted, "Modelled potentials"
            if volts is not None:
                volts = volts.sel(stimulation=stimulation)
                pair = [str(volts[end].item()) for end in ("anode", "cathode")]
                caption += "; pair in green"
            self._viewer.set_scene(implant_scene(patient.contacts, volts=volts, pair=pair))
            self.caption.say(f"{caption}. Drag to turn.")


class PotentialsPanel(Panel):
    """Measured against modelled potentials, or whichever of the two there is."""

    def __init__(self) -> None:
        self._plot = LivePlot(250)
        super().__init__("potentials", "Measured and modelled potentials", [self._plot])

    def update(self, patient: Any, stimulation: int | None) -> None:
        with self.drawing():
            fit = patient.fit
            if stimulation is None:
                raise Missing(patient.why_missing("measured"))
            if holds(fit, stimulation) and fit["modelled"].loc[stimulation].notnull().any():
                measured, modelled = fit["measured"], fit["modelled"]
                caption = _misfit(fit.sel(stimulation=stimulation))
            elif holds(patient.measured, stimulation):
                measured, modelled = patient.measured["coefficient"], None
                left_out = "The fit left this stimulation out."
                caption = patient.why_missing("fit") if fit is None else left_out
            elif holds(patient.predicted, stimulation):
                measured, modelled = None, patient.predicted
                caption = "Predicted only; nothing was measured."
            else:
                raise Missing(patient.why_missing("measured"))
            self._plot.draw(potentials(measured, modelled, stimulation))
            self.caption.say(caption)


def _misfit(fit: xr.Dataset) -> str:
    fitted, literature = float(fit["rdm"]), float(fit["rdm_literature"])
    if np.isnan(fitted):
        return "Too few contacts to score the match."
    return f"Misfit (RDM) {fitted:.1%} as fitted, {literature:.1%} with literature values."


class ConductivityPanel(Panel):
    """The fitted conductivities."""

    def __init__(self) -> None:
        self._plot, self._patient = LivePlot(250), None
        super().__init__("conductivity", "Conductivities", [self._plot])

    def update(self, patient: Any, stimulation: int | None) -> None:
        if patient is not self._patient:
            self._patient = patient
            with self.drawing():
                self._plot.draw(conductivities(needed(patient, "fit"), planted=patient.planted))
                several = per_stimulation(patient.fit)
                self.caption.say("A fit for each stimulation." if several else "One joint fit.")
