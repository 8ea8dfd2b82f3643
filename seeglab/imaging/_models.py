"""The depth electrodes that are made, and which of them a shaft may be."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from seeglab._errors import InputError

SAME_STEP = 0.06  # share by which a measured step may differ from a model's


@dataclass(frozen=True)
class Model:
    """One kind of electrode. Lengths are mm between contacts' centres."""

    name: str  # its first word is the maker's, or the series'
    contacts: int
    pitch: float
    group: int = 1
    gap: float | None = None  # from one group to the next

    @property
    def steps(self) -> np.ndarray:
        """mm from each contact to the next."""
        between = np.arange(1, self.contacts) % self.group == 0
        return np.where(between, self.gap or self.pitch, self.pitch)

    def begins_with(self, points: np.ndarray) -> bool:
        """Whether `points`, deepest first, are spaced like this model's first contacts."""
        if len(points) > self.contacts:
            return False
        found, made = np.linalg.norm(np.diff(points, axis=0), axis=1), self.steps[: len(points) - 1]
        return all(abs(found[made == step].mean() / step - 1) < SAME_STEP for step in set(made))


#: Dimensions as OSS-DBS (DIXI AM, PMT) and threeBrain (Ad-Tech) give them; see docs/contacts.md.
MODELS = (
    *(Model(f"DIXI D08-{n:02}AM", n, 3.5) for n in (5, 8, 10, 12, 15, 18)),
    Model("DIXI D08-15BM", 15, 3.5, 5, 9.0),
    Model("DIXI D08-15CM", 15, 3.5, 5, 13.0),
    Model("DIXI D08-18CM", 18, 3.5, 6, 13.0),
    *(Model(f"PMT 2102-{n:02}", n, 3.5) for n in (8, 10, 12, 14, 16)),
    *(Model(f"Ad-Tech RD{n:02}R-SP05X", n, 5.0) for n in (6, 8, 10, 12, 14)),
    *(Model(f"Ad-Tech RD10R-SP{pitch:02}X", 10, pitch) for pitch in (3, 4, 6, 7, 8)),
    Model("Ad-Tech RD08R-SP04X", 8, 4.0),
)


def own_models(table: xr.Dataset | None) -> list[Model]:
    """The models in a table from `read_electrode_models`."""
    if table is None:
        return []
    columns = ("model", "contacts", "pitch", "group", "gap")
    if not isinstance(table, xr.Dataset) or not set(columns) <= set(table.variables):
        raise InputError("Expected `models` as `read_electrode_models` gives them.")
    rows = zip(*(np.atleast_1d(table[name]).tolist() for name in columns), strict=True)
    return [Model(*row) for row in rows]


def likely_models(shafts: list[np.ndarray], own: list[Model]) -> list[Model]:
    """The user's models, then those of any maker whose range explains more shafts than they do.

    An implant seldom mixes makers, and the counts of all makers together rule out little.
    """
    ranges: dict[str, list[Model]] = {}
    for model in MODELS:
        ranges.setdefault(model.name.split()[0], []).append(model)

    def explained(models: list[Model]) -> int:
        return sum(bool(model_name(shaft, models)) for shaft in shafts)

    best = max(ranges.values(), key=explained)
    if own and explained(own) >= explained(best):
        return own
    return own + best


def model_name(points: np.ndarray, models: list[Model]) -> str:
    """The first model with a shaft's count and spacing, or ""."""
    fits = (m.name for m in models if m.contacts == len(points) and m.begins_with(points))
    return next(fits, "")
