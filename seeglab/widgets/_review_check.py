"""The review page's panel on how well the stimulations were localized."""

from typing import Any

import xarray as xr

from seeglab.plots import _self_check as plots
from seeglab.plots._marks import nearest
from seeglab.widgets._choice import Choice
from seeglab.widgets._controls import picker
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Panel, show
from seeglab.widgets._panels import needed

HEIGHT = 270  # pixels
SQUARE = {"frame_width": 190, "frame_height": 190, "data_aspect": None}  # the views span a cube


class SelfCheckPanel(Panel):
    """Each stimulation's error, and found against true places. A click chooses its anode."""

    def __init__(self, choice: Choice) -> None:
        self._choice, self._patient = choice, None
        self.model = picker("Head model")
        self.errors = LivePlot(HEIGHT, self._clicked)
        self.views = [LivePlot(HEIGHT) for _ in range(3)]
        super().__init__("self-check", "Self-check", [self.errors, *self.views], [self.model])
        self.model.observe(lambda _: self._choose_model(), "value")

    def update(self, patient: Any) -> None:
        self._patient = None
        with self.drawing():
            self.model.options = []
            check = needed(patient, "self_check")
            methods = check["model"].values.tolist()
            self.model.options = [(plots.model_name(method), method) for method in methods]
            self.model.value = methods[0]
            self.errors.draw(plots.errors(check))
            self._draw(check, patient.tissues)
            self._patient = patient
        show(self.model, self._patient is not None)

    def _choose_model(self) -> None:
        if self._patient is not None:
            with self.drawing():
                self._draw(self._patient.self_check, self._patient.tissues)

    def _draw(self, check: xr.Dataset, tissues: xr.DataArray | None) -> None:
        found = plots.places(check, self.model.value, tissues=tissues)
        for view, plot in zip(self.views, found, strict=True):
            view.draw(plot.opts(backend="bokeh", **SQUARE))
        median = check["error"].sel(model=self.model.value).to_series().median()
        self.caption.say(
            f"Stimulations localized from their artefacts: median error {median:.1f} mm. "
            "Rings are true places, dots found ones."
        )

    def _clicked(self, x: float, _: float) -> None:
        if self._patient is not None:
            number = nearest(self.errors.figure(), "number", x)
            self._choice.take(self._patient.self_check["anode"].sel(stimulation=number).item())
