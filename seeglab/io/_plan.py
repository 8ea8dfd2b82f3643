"""The surgical plan: each shaft's name, contact count, target and entry."""

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import AXES, provenance
from seeglab._errors import InputError
from seeglab.io._files import PathLike
from seeglab.io._tables import read_table

MAX_CONTACTS = 256  # per shaft; clinical ones have up to 18
LENGTH_RANGE = (12.0, 250.0)  # mm, target to entry; a plan in cm or m falls short, a head is less


def read_plan(path: PathLike) -> xr.Dataset:
    """Read a table of `shaft`, `contacts`, `target_x/y/z` and `entry_x/y/z`.

    Returns a Dataset with `contacts(shaft)`, a count, and `target` and `entry` `(shaft, axis)`,
    in mm in the MRI's world.
    """
    table = read_table(path)
    name = table.column("shaft", "name", "electrode")
    count = table.column("contacts", "n_contacts")
    columns = [table.column(f"{end}_{axis}") for end in ("target", "entry") for axis in AXES]
    if not table.rows:
        raise InputError(f"{table.path}: the plan lists no shaft.")
    lines: dict[str, int] = {}
    counts, positions = [], []
    for row in table.rows:
        empty = [column for column in (name, count, *columns) if not row[column]]
        if empty:
            raise table.error(row, f"no value for {', '.join(empty)}.")
        shaft = _names.canonical_shaft(row[name])
        if shaft in lines:
            raise table.error(row, f"shaft {shaft} is already on line {lines[shaft]}.")
        lines[shaft] = row.line
        counts.append(table.number(row, count))
        if counts[-1] not in range(1, MAX_CONTACTS + 1):
            raise table.error(
                row, f"{count} is {row[count]!r}; expected a whole number, 1 to {MAX_CONTACTS}."
            )
        positions.append([table.number(row, column) for column in columns])
    target, entry = np.hsplit(np.array(positions), 2)
    lengths = np.linalg.norm(entry - target, axis=1)
    shortest, longest = LENGTH_RANGE
    for row, length in zip(table.rows, lengths, strict=True):
        if not 0 < length <= longest or lengths.max() < shortest:
            raise table.error(
                row, f"target and entry are {length:.3g} mm apart; expected positions in mm."
            )
    return xr.Dataset(
        {
            "contacts": ("shaft", np.array(counts, dtype=int)),
            "target": (("shaft", "axis"), target),
            "entry": (("shaft", "axis"), entry),
        },
        coords={"shaft": np.array(list(lines), dtype=str), "axis": AXES},
        attrs=provenance("table", "mm"),
    )
