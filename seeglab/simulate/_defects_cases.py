"""One patient's head, set against the same head with something that a model would ignore."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from seeglab import _data, _tissues
from seeglab._errors import InputError, choose
from seeglab.forward._base import HeadModel
from seeglab.forward._model import head_model
from seeglab.inverse._model_error import FEWEST, KINDS, localization_error
from seeglab.simulate._defects import BRAIN, Head, alter_head
from seeglab.simulate._defects_scalp import scalp_layout

MODEL: dict[str, Any] = {"method": "fdm", "spacing": 3.0}  # both heads share one grid of nodes
INWARDS = 20.0  # mm from the cortex under a hole, to where slices show dipoles
LEAST_VENTRICLES = 2.0  # ml; less deep CSF than this is a sulcus or a speck


@dataclass(frozen=True)
class Case:
    """An error of modelling in words, and the unit, usual value and range of its size."""

    words: str
    unit: str = ""
    usual: float = 0.0
    limits: tuple[float, float] = (0.0, 0.0)


CASES = {
    "burr_hole": Case("A burr hole", "Width (mm)", 20.0, (6.0, 40.0)),
    "resection": Case("A resection", "Volume (ml)", 30.0, (2.0, 80.0)),
    "ventricles": Case("The ventricles"),
    "skull": Case("The skull's conductivity", "True ÷ assumed", 5.0, (0.2, 8.0)),
}


@dataclass(frozen=True)
class Cost:
    """What `localization_error` gave, the head that was altered, and what was done, in words.

    `landmark` holds the places `(n, 3)` of what was ignored, and its name; `focus` is a place in
    the brain from which to look at it.
    """

    errors: xr.Dataset
    altered: xr.DataArray | None
    words: str
    sensors: str
    landmark: tuple[np.ndarray, str]
    focus: np.ndarray | None


class ModelErrors:
    """Maps each of `CASES`. The unaltered head is solved once for each set of sensors."""

    def __init__(self, tissues: xr.DataArray, contacts: xr.DataArray, conductivity: Any) -> None:
        self.tissues, self._contacts = tissues, _data.one_patient(contacts)
        self._conductivity = _tissues._as_mapping(conductivity)
        self._latest: tuple[str, HeadModel] | None = None

    def sensors(self, which: str) -> xr.DataArray:
        """The contacts of a set in `KINDS`. With too few on the scalp, a layout is simulated."""
        kinds, own = choose(KINDS, which, "set of sensors"), self._contacts
        own = own[own.notnull().all("axis") & own["kind"].isin(kinds)]
        if "scalp" not in kinds or (own["kind"] == "scalp").sum() >= FEWEST:
            return own
        both = own[own["kind"] != "scalp"], scalp_layout(self.tissues)
        names, kind = (np.hstack([one[c] for one in both]).tolist() for c in ("contact", "kind"))
        return _data.make_contacts(names, np.vstack(both), own.attrs.get("frame"), kind)

    def cost(
        self,
        case: str,
        size: float,
        centre: Any,
        sensors: str,
        points: Any = 10.0,
        step: Callable[[str, int, int], AbstractContextManager[None]] = lambda *_: nullcontext(),
    ) -> Cost:
        """The errors of one case. `step(what, done, total)` surrounds each part of the work."""
        choose(CASES, case, "case")
        with step("Altering the head", 0, 4):
            altered, words = self._altered(case, size, centre)
            if self._latest is None or self._latest[0] != sensors:
                self._latest = sensors, head_model(self.tissues, self.sensors(sensors), **MODEL)
            assumed = self._latest[1]
            true = head_model(
                self.tissues if altered is None else altered, assumed.contacts, **MODEL
            )
        real = believed = self._conductivity
        if altered is None:
            skull = _tissues.conductivities(real, ["skull"])["skull"]
            real, believed = real | {"skull": size * skull}, real | {"skull": skull}
        elif altered.attrs["parameters"]["defect"] == "no_ventricles":
            true, assumed = assumed, true
        for done, (name, model, sigma) in enumerate(
            [("true", true, real), ("assumed", assumed, believed)], start=1
        ):
            with step(f"Solving the {name} head", done, 4):
                model.lead_field(model.contacts.values[:1], sigma)
        with step("Fitting dipoles", 3, 4):
            errors = localization_error(true, assumed, points, real, assumed_conductivity=believed)
        if altered is None:
            landmark = Head.of(self.tissues).places("skull"), "the skull"
            return Cost(errors, None, words, self._in_words(assumed), landmark, None)
        head = Head.of(self.tissues)
        changed = apply_affine(head.affine, np.argwhere(head.data != altered.values))
        brain = head.places(*BRAIN)
        middle = (
            changed[changed[:, 0] >= np.median(changed[:, 0])] if case == "ventricles" else changed
        )
        nearest = brain[np.linalg.norm(brain - middle.mean(axis=0), axis=1).argmin()]
        focus = nearest + np.clip(brain.mean(axis=0) - nearest, -INWARDS, INWARDS) * (
            case == "burr_hole"
        )
        landmark = changed, f"the {case.replace('_', ' ')}"
        return Cost(errors, altered, words, self._in_words(assumed), landmark, focus)

    def _in_words(self, model: HeadModel) -> str:
        scalp = int((model.contacts["kind"] == "scalp").sum())
        made_up = (self._contacts["kind"] == "scalp").sum() < FEWEST
        counts = {
            "intracranial contacts": len(model.contacts) - scalp,
            f"{'simulated ' if made_up else ''}scalp electrodes": scalp,
        }
        return " and ".join(f"{count} {what}" for what, count in counts.items() if count)

    def _altered(self, case: str, size: float, centre: Any) -> tuple[xr.DataArray | None, str]:
        if case == "skull":
            Head.of(self.tissues).mask("skull")
            return None, f"a skull that conducts {size:g} times as well as assumed"
        if case == "ventricles":
            with suppress(InputError):  # a head with none gets a pair
                filled = alter_head(self.tissues, "no_ventricles")
                if (volume := filled.attrs["parameters"]["volume"]) >= LEAST_VENTRICLES:
                    return filled, f"this head's {volume:.0f} ml of ventricles"
            added = alter_head(self.tissues, "ventricles")
            return added, f"{added.attrs['parameters']['volume']:.0f} ml of added ventricles"
        words = f"a burr hole of {size:g} mm" if case == "burr_hole" else f"a {size:g} ml resection"
        return alter_head(self.tissues, case, centre=centre, size=size), words
