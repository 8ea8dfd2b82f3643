"""The simulation page's maps of localization error."""

from typing import Any

from seeglab.inverse._model_error import ORIENTATIONS
from seeglab.plots import _simulation
from seeglab.plots._layers import Layer
from seeglab.simulate._defects_cases import CASES, Cost, ModelErrors
from seeglab.widgets._controls import Progress, Table, picker, slider
from seeglab.widgets._live import LivePlot
from seeglab.widgets._page import Missing, Panel, Text, box

SENSORS = [("Depth", "depth"), ("Scalp", "scalp"), ("Both", "all")]
PLACED = ("burr_hole", "resection")
SPACING = 10.0  # mm; some 1,500 places in a brain


class Errors:
    """The controls, the panels and the latest result."""

    def __init__(self, progress: Progress) -> None:
        self.progress = progress
        self.case = picker("Ignore", [(case.words, name) for name, case in CASES.items()])
        self.size, self.place = (
            slider("Size", 0, 1, 0.1),
            picker("At", ["Usual place", "Crosshair"]),
        )
        self.sensors = picker("Sensors", SENSORS)
        self.orientation = picker("Dipoles", [_simulation.WORST, *ORIENTATIONS])
        self.controls = [self.case, self.size, self.place, self.sensors]
        self.table, self.plot, self.facts = Table(), LivePlot(230), Text("caption")
        parts = box("stack", [self.table, self.facts])
        self.summary = Panel("error-table", "Simulated errors", [parts], [self.orientation])
        self.spread = Panel("error-spread", "Error by distance", [self.plot])
        self.panels = [self.summary, self.spread]
        self.choose_case()
        self.forget()

    def open(self, patient: Any) -> None:
        """Start afresh on a patient who has tissues and contacts."""
        self.patient = patient
        self._cases = ModelErrors(patient.tissues, patient.contacts, patient.fit)
        self.forget()

    def forget(self) -> None:
        """Drop the latest result."""
        self.cost: Cost | None = None
        self.warnings = ""

    def choose_case(self) -> None:
        """Give the slider the case's unit and range."""
        case = CASES[self.case.value]
        if case.unit:
            self.size.min = 0
            self.size.max, self.size.min = case.limits[::-1]
            self.size.description, self.size.value = case.unit, case.usual

    def applies(self, part: Any) -> bool:
        """Whether the chosen case has a use for a control or a panel."""
        if part is self.size:
            return bool(CASES[self.case.value].unit)
        return part is not self.place or self.case.value in PLACED

    def run(self, point: list[float]) -> Any:
        """Map the chosen case; returns the middle of what was ignored, if it has one."""
        centre = point if self.place.value == "Crosshair" else None
        self.cost = self._cases.cost(
            self.case.value,
            self.size.value,
            centre,
            self.sensors.value,
            SPACING,
            self.progress.doing,
        )
        return self.cost.focus

    def layers(self) -> tuple[list[Layer], str]:
        """What to paint on the slices, and their caption."""
        if self.cost is None:
            return [], "A hole or a resection can be put at the crosshair."
        error = _simulation.one_orientation(self.cost.errors, self.orientation.value)
        layers = [_simulation.error_layer(error)]
        if self.cost.altered is not None:
            layers.append(_simulation.defect_layer(self.cost.altered, self.patient.tissues))
        return layers, f"The error of ignoring {self.cost.words}."

    def draw(self) -> None:
        """Fill the panels."""
        with self.summary.drawing():
            errors = self._latest().errors
            self.table.fill(*_simulation.error_table(errors))
            self.facts.say(
                f"{int(errors['error'].count()):,} dipoles without noise, {SPACING:g} mm apart, "
                f"seen by {self._latest().sensors}. {float(errors['at_skull'].mean()):.0%} were "
                "stopped by the skull. A good fit does not mean a small error."
            )
        with self.spread.drawing():
            cost = self._latest()
            error = _simulation.one_orientation(cost.errors, self.orientation.value)
            self.plot.draw(_simulation.error_by_distance(error, *cost.landmark))
            self.spread.caption.say(f"Simulated, for the {self.orientation.value} orientation.")

    def _latest(self) -> Cost:
        if self.cost is None:
            raise Missing("Press Run to map the errors. It solves two heads, in a minute or two.")
        return self.cost
