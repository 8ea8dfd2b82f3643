"""Stimulations from a BIDS `events.tsv`."""

import math
from typing import Any

import xarray as xr

from seeglab._data import make_stimulations, provenance
from seeglab._errors import listed, warn
from seeglab.io import _notes
from seeglab.io._files import PathLike
from seeglab.io._source import Note
from seeglab.io._tables import Row, Table, read_table

PREFIX = "electrical_stimulation_"

#: Each coord's columns, and the units that a cell may state. A bare number is in s, Hz or A.
QUANTITIES = {
    "duration": (("duration",), _notes.SECONDS | _notes.PULSE_SECONDS),
    "frequency": ((PREFIX + "frequency", "frequency"), _notes.HERTZ),
    "pulse_width": ((PREFIX + "pulse_width", PREFIX + "pulsewidth"), _notes.PULSE_SECONDS),
    "current": ((PREFIX + "current", "current"), _notes.AMPERES),
}


def read_stimulations(
    path: PathLike, *, unit: str | None = None, rate: float | None = None
) -> xr.Dataset:
    """The stimulations of a BIDS `events.tsv`: a Dataset on `stimulation`, numbered by onset.

    Its coords are in s, Hz and A, and NaN where the table does not say. Rows with no
    `electrical_stimulation_site` are other events; rows whose `status` is bad are left out.
    """
    table = read_table(path)
    onset, site = table.column("onset"), table.column(PREFIX + "site", "site")
    rows, bad = [], []
    for row in table.rows:
        if not row[site]:
            continue
        if row.get("status", "").lower() == "bad":
            bad.append(row.line)
            continue
        found = _notes.pair(row[site])
        if found is None or found[2].strip() or found[0] == found[1]:
            raise table.error(row, f"the site is {row[site]!r}; expected two contacts, as A1-A2.")
        if not row[onset]:
            raise table.error(row, "the stimulation has no onset; expected a time in s.")
        stimulation: dict[str, Any] = {name: _quantity(table, row, name) for name in QUANTITIES}
        if stimulation["current"] > _notes.MAX_CURRENT:
            raise table.error(
                row,
                f"a current of {stimulation['current']:g} A is impossible. A bare number is in A; "
                "write any other unit in the cell, as in '1.5 mA'.",
            )
        stimulation |= {"onset": table.number(row, onset), "anode": found[0], "cathode": found[1]}
        rows.append(stimulation)
    if bad:
        warn(f"{table.path.name}: left out the stimulations marked bad, on lines {listed(bad)}.")
    rows.sort(key=lambda row: row["onset"])
    return make_stimulations(rows).assign_attrs(provenance("events", "s, Hz, A"))


def read_marks(path: PathLike) -> list[Note]:
    """Every row of an events table that has an onset, as a note."""
    table = read_table(path)
    onset, duration = table.column("onset"), table.find("duration")
    text = table.find("trial_type", "label")
    return [
        Note(table.number(row, onset), table.number(row, duration), row.get(text or "", ""))
        for row in table.rows
        if row[onset]
    ]


def _quantity(table: Table, row: Row, name: str) -> float:
    """A cell in SI units. Tables write 0 for what they do not know."""
    columns, units = QUANTITIES[name]
    column = table.find(*columns)
    value = _notes.quantity(row[column], units) if column else math.nan
    if math.isnan(value):
        value = table.number(row, column)
    if value < 0 or (column and row[column].startswith(("-", "−"))):
        raise table.error(row, f"the {name} is negative; expected a number above zero.")
    return value or math.nan
