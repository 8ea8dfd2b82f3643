"""The conductivity page's sliders, and the panels that judge a fit."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import ipywidgets as widgets
import xarray as xr

import seeglab
from seeglab._tissues import PUBLISHED
from seeglab.inverse._residuals import residuals
from seeglab.inverse._views import landscape
from seeglab.plots import _fit_tables as words
from seeglab.plots._conductivity import conductivities, misfit_landscape
from seeglab.plots._marks import nearest
from seeglab.plots._residuals import by_distance, by_shaft, by_stimulation
from seeglab.widgets._choice import Choice
from seeglab.widgets._controls import Table, button, picker
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Missing, Panel, Text, box, show

STEP = 0.005  # in log10 conductivity; about 1 %
OWN_REACH = 3.0  # times either way, for a tissue that has no published range
BEST_PAIRS = 6  # rows on show
ASK = "Which pairs would narrow the intervals most? Every pair is solved, which can take minutes."
NO_RANKING = "Ranking needs a joint Gauss-Newton fit."


class TissueSliders(widgets.VBox):
    """A logarithmic slider over each tissue's published range. `values` is in S/m."""

    children: Any

    def __init__(self, moved: Callable[[], None]) -> None:
        super().__init__()
        self._moved = moved
        self.each: dict[str, widgets.FloatLogSlider] = {}
        self.values: dict[str, float] = {}

    def offer(self, values: Mapping[str, float], fitted: Sequence[str]) -> None:
        """Show sliders at these values; one is lengthened if its range does not reach."""
        old, self.each, self.values = self.children, {}, dict(values)
        for name, value in values.items():
            ends = PUBLISHED.get(name, (value / OWN_REACH, value * OWN_REACH))
            # A browser snaps to whole steps from the low end, so the value must lie on one.
            below, above = (int(math.log10(end / value) / STEP) for end in ends)
            slider = widgets.FloatLogSlider(
                value,
                min=math.log10(value) + STEP * min(below, -1),
                max=math.log10(value) + STEP * max(above, 1),
                step=STEP,
                description=name if name in fitted else f"{name} (fixed)",
            )
            slider.observe(partial(self._heard, name), "value")
            self.each[name] = slider.add_class("seeglab-slider")
        self.children = list(self.each.values())
        for slider in old:
            slider.close()

    def _heard(self, name: str, change: Any) -> None:
        # A browser sends back its own rounding of a value, which is no move.
        if abs(math.log10(change.new / self.values[name])) > STEP / 4:
            self.values[name] = change.new
            self._moved()


class FitPanels:
    """The intervals with their verdicts, the landscape and the residuals."""

    def __init__(self, choice: Choice, take_stimulation: Callable[[int], None]) -> None:
        self._choice, self._take_stimulation = choice, take_stimulation
        self._residuals: xr.Dataset | None = None
        self.table, self.prediction, self.plane = Table(), Text("caption"), picker("Over")
        self._intervals, self._ground = LivePlot(270), LivePlot(270)
        self._left = [LivePlot(220, click) for click in (None, self._on_shaft, self._on_number)]
        self.intervals = Panel("intervals", "What the data determine", [self._intervals])
        self.landscape = Panel("landscape", "Misfit", [self._ground], [self.plane])
        self.verdicts = Panel("verdicts", "Verdicts", [box("stack", [self.table, self.prediction])])
        self.residuals = Panel("residuals", "Residuals", self._left)
        self.panels = [self.intervals, self.landscape, self.verdicts, self.residuals]

    def update(self, fit: xr.Dataset, model: Any, planted: Mapping[str, float] | None) -> None:
        """Show a fit, and offer the landscapes that it has."""
        fixed = f"{words.what_is_fixed(fit)}."
        with self.intervals.drawing():
            self._intervals.draw(conductivities(fit, planted=planted))
        with self.verdicts.drawing():
            self.table.fill(*words.fit_table(fit, planted))
            self.prediction.say(words.how_it_predicts(fit))
            self.verdicts.caption.say(fixed)
        with self.residuals.drawing():
            self._residuals = None
            left = residuals(fit["measured"], fit["modelled"], model.contacts)
            plots = by_distance(left), by_shaft(left, self._choice.now), by_stimulation(fit)
            for view, plot in zip(self._left, plots, strict=True):
                view.draw(plot)
            self._residuals = left
            self.residuals.caption.say(
                "Medians, as a share of the local potential. Click a shaft or a stimulation to see "
                f"it above. {fixed}"
            )
        free = words.fitted_tissues(fit)
        planes = list(itertools.combinations(free, min(2, len(free))))
        old, self.plane.options = self.plane.value, [(" and ".join(two), two) for two in planes]
        self.plane.value = old if old in planes else planes[-1]  # the brain's tissues come last
        show(self.plane, len(planes) > 1 and not words.per_stimulation(fit))

    def mark(self) -> None:
        """Mark the chosen shaft."""
        if self._residuals is not None:
            self._left[1].draw(by_shaft(self._residuals, self._choice.now))

    def _on_shaft(self, x: float, _: float) -> None:
        shaft = nearest(self._left[1].figure(), "shaft", x) or ""
        self._choice.shaft = "" if shaft == self._choice.shaft else shaft

    def _on_number(self, x: float, _: float) -> None:
        if (number := nearest(self._left[2].figure(), "number", x)) is not None:
            self._take_stimulation(number)

    def draw_landscape(self, model: Any, measured: xr.Dataset, fit: xr.Dataset) -> None:
        """Map the misfit over the chosen tissues."""
        with self.landscape.drawing():
            if words.per_stimulation(fit):
                raise Missing("Each stimulation was fitted alone, so there is no one landscape.")
            misfit = landscape(model, measured, fit, list(self.plane.value))
            self._ground.draw(misfit_landscape(misfit, fit))
            shade = f"From {misfit.min():.2f} (light) to {misfit.max():.2f} times the fit's."
            other = " Powell minimized the RDM, not this." * (fit.attrs["method"] == "powell")
            self.landscape.caption.say(shade * (misfit.ndim == 2) + other)


class PairsPanel(Panel):
    """The pairs that would tell the most, worked out on request."""

    def __init__(self, asked: Callable[[], None]) -> None:
        self.start, self.advice, self.table = button("Rank pairs", asked), Text("caption"), Table()
        content = box("stack", [self.advice, self.table])
        super().__init__("pairs", "Stimulate next", [content], [self.start])

    def update(self, fit: xr.Dataset) -> None:
        """Forget the last fit's ranking."""
        with self.drawing():
            self.table.fill([], [])
            self.start.disabled = "correlation" not in fit
            self.advice.say(NO_RANKING if self.start.disabled else ASK)

    def rank(self, patient: Any, fit: xr.Dataset) -> None:
        """Solve every pair, and list the best."""
        with self.drawing():
            best = seeglab.rank_pairs(patient.model, fit).head(pair=BEST_PAIRS)
            self.table.fill(*words.pair_table(best))
            self.advice.say(f"How much each interval would narrow. {words.what_is_fixed(fit)}.")
