"""A lab's own table of depth electrode models."""

import math

import numpy as np
import xarray as xr

from seeglab._errors import InputError
from seeglab.io._files import PathLike
from seeglab.io._tables import read_table

PITCHES = (1.0, 30.0)  # mm; a pitch outside these is in another unit
MOST = 64  # contacts; no depth electrode has more


def read_electrode_models(path: PathLike) -> xr.Dataset:
    """Electrode models for `localize`: `contacts`, `pitch`, `group` and `gap`, each `(model)`.

    The table has a row for each `model`, with its number of `contacts` and their `pitch`, in mm
    from centre to centre. A grouped electrode also has `group`, the contacts in one group, and
    `gap`, the mm from the centre of a group's last contact to that of the next group's first.
    """
    table = read_table(path)
    name = table.column("model", "name")
    columns = [
        table.column("contacts", "n_contacts"),
        table.column("pitch", "pitch_mm", "pitch_(mm)"),
        table.find("group"),
        table.find("gap", "gap_mm", "gap_(mm)"),
    ]
    models: dict[str, tuple[int, float, int, float]] = {}
    for row in table.rows:
        count, pitch, group, gap = (table.number(row, column) for column in columns)
        if not row[name] or row[name] in models:
            raise table.error(row, "each model needs a name of its own.")
        if count not in range(2, MOST + 1):
            raise table.error(row, f"contacts must be a whole number from 2 to {MOST}.")
        if not PITCHES[0] <= pitch <= PITCHES[1]:
            raise table.error(row, "pitch must be 1 to 30, in mm between contacts' centres.")
        if math.isnan(gap) and (math.isnan(group) or group == count):
            group, gap = count, pitch
        elif group not in range(1, int(count) + 1) or count % group:
            raise table.error(row, f"group must be a whole number that divides {count:g} contacts.")
        elif not pitch <= gap <= PITCHES[1]:
            raise table.error(row, "gap must be from the pitch to 30, in mm between centres.")
        models[row[name]] = int(count), pitch, int(group), gap
    if not models:
        raise InputError(f"{table.path}: the table lists no model.")
    values = zip(
        ("contacts", "pitch", "group", "gap"), zip(*models.values(), strict=True), strict=True
    )
    return xr.Dataset(
        {key: ("model", np.array(column)) for key, column in values},
        coords={"model": list(models)},
        attrs={"units": "mm"},
    )
