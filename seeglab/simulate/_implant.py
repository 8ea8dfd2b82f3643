"""Depth electrodes in a head, and the surgical plan that they slightly miss."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from seeglab import _names
from seeglab._data import AXES, make_contacts, provenance
from seeglab._errors import InputError
from seeglab._geometry import sample
from seeglab._tissues import AIR, SCALP, SKULL

CONTACT_LENGTH, CONTACT_DIAMETER = 2.0, 0.8  # mm; the commonest SEEG electrode
LONGEST = 200.0  # mm from a target within which the skull must be met
_STEP = 0.25  # mm along a trajectory

#: A shaft's deepest contact, any point further out along it, and its number of contacts.
Aim = tuple[ArrayLike, ArrayLike, int]


@dataclass(frozen=True, eq=False)
class Shaft:
    """One electrode: a shallow arc from its deepest contact to where it leaves the skull."""

    name: str
    contacts: int
    pitch: float  # mm between the contacts' centres
    target: np.ndarray
    entry: np.ndarray
    bow: np.ndarray  # from the middle of the straight line to the middle of the arc
    group: int = 1  # contacts in each group of a grouped electrode
    spacer: float = 0.0  # mm by which a step between groups exceeds the pitch

    @property
    def centres(self) -> np.ndarray:
        """mm from the target to each contact."""
        index = np.arange(self.contacts)
        return self.pitch * index + self.spacer * (index // self.group)

    @property
    def length(self) -> float:
        """mm from target to entry."""
        return float(np.linalg.norm(self.entry - self.target))

    def at(self, along: ArrayLike) -> np.ndarray:
        """The points `(..., 3)` that lie `along` mm from the target; straight beyond the entry."""
        share = np.asarray(along, float)[..., None] / self.length
        arc = 4 * np.minimum(share, 1) * (1 - share)
        return self.target + share * (self.entry - self.target) + arc * self.bow


def simulate_implant(
    tissues: xr.DataArray,
    aims: Mapping[str, Aim],
    *,
    pitch: float = 3.5,
    bend: float = 0.7,
    seed: int = 0,
) -> list[Shaft]:
    """One shaft for each name in `aims`, bowed by `bend` mm in a random direction."""
    rng = np.random.default_rng(seed)
    along = np.arange(0, LONGEST, _STEP)
    shafts = []
    for name, (start, towards, count) in aims.items():
        target = np.asarray(start, float)
        direction = _unit(np.asarray(towards, float) - target)
        met = sample(tissues, target + along[:, None] * direction, order=0)
        bone = np.argmax(met == SKULL)
        if met[bone] != SKULL or along[bone] < (count - 1) * pitch + CONTACT_LENGTH / 2:
            raise InputError(
                f"Shaft {name}: {count} contacts {pitch} mm apart do not fit between its target "
                "and the skull."
            )
        outside = bone + np.argmax(np.isin(met[bone:], (SCALP, AIR)))
        bow = bend * _unit(np.cross(direction, rng.standard_normal(3)))
        entry = target + along[outside] * direction
        shafts.append(Shaft(_names.canonical_shaft(name), count, pitch, target, entry, bow))
    return shafts


def implant_contacts(shafts: Sequence[Shaft], frame: str | None = None) -> xr.DataArray:
    """The shafts' contacts `(contact, axis)`, in mm."""
    names = [_names.join(shaft.name, n + 1) for shaft in shafts for n in range(shaft.contacts)]
    positions = [shaft.at(shaft.centres) for shaft in shafts]
    return make_contacts(names, np.concatenate(positions), frame, **provenance("simulated", "mm"))


def simulate_plan(shafts: Sequence[Shaft], *, miss: float = 2.5, seed: int = 0) -> xr.Dataset:
    """A plan as `read_plan` gives it, with each target and entry `miss` mm from the real one."""
    ends = np.array([[shaft.target, shaft.entry] for shaft in shafts])
    ends += miss * _unit(np.random.default_rng(seed).standard_normal(ends.shape))
    return xr.Dataset(
        {
            "contacts": ("shaft", [shaft.contacts for shaft in shafts]),
            "target": (("shaft", "axis"), ends[:, 0]),
            "entry": (("shaft", "axis"), ends[:, 1]),
        },
        coords={"shaft": [shaft.name for shaft in shafts], "axis": AXES},
        attrs=provenance("simulated", "mm", miss=miss, seed=seed),
    )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
