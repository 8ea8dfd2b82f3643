"""Stimulations and other marks from a BIDS `events.tsv`, or a table like one."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from seeglab._data import make_stimulations, provenance
from seeglab._errors import InputError, listed, warn
from seeglab.io import _notes
from seeglab.io import _stimulations as shared
from seeglab.io._files import PathLike
from seeglab.io._sidecars import event_sidecars, metadata
from seeglab.io._source import Note
from seeglab.io._stimulations import AMPERES, HERTZ, TIMES, Stimulation
from seeglab.io._tables import Row, Table, read_table

PREFIXES = ("electrical_stimulation_", "stimulation_", "stim_", "")
SITES = ("site", "contacts", "pair", "electrodes")
TEXTS = ("trial_type", "label", "event_type", "type", "description", "annotation", "text", "value")

#: Each quantity's column names, after any prefix, and its units.
QUANTITIES = {
    "onset": (("onset",), TIMES),
    "duration": (("duration",), TIMES),
    "frequency": (("frequency", "pulse_freq", "pulse_frequency", "freq", "pulse_rate"), HERTZ),
    "pulse_width": (("pulse_width", "pulsewidth"), TIMES),
    "current": (("current", "intensity", "amplitude"), AMPERES),
    "pulses": (("n_pulses", "pulses"), {}),
}


class _Column(NamedTuple):
    name: str
    scale: float  # SI units per bare number
    units: dict[str, float]  # those that a cell may state


def read_stimulations(
    path: PathLike, *, unit: str | None = None, rate: float | None = None
) -> xr.Dataset:
    """The stimulations of a BIDS `events.tsv`: a Dataset on `stimulation`, numbered by onset.

    Its coords are in s, Hz and A, and NaN where neither the table nor its JSON sidecars say.
    `unit` ("A", "mA", "uA") is that of bare currents, whatever a sidecar claims; `rate` is the
    pulse rate in Hz of trains that state none. Other events, repeats and rows marked bad are left
    out. Single pulses at one site and current are one stimulation, with their times in
    `pulse_onset` `(stimulation, pulse)`.
    """
    scale, frequency = shared.stated(unit, rate)
    table = read_table(path)
    ends = [_find(table, f"{end}_label", end) for end in ("anode", "cathode")]
    sites = [_find(table, *SITES[:3]) or table.find(*(p + SITES[3] for p in PREFIXES[:3]))]
    if all(ends) or all(sites):
        rows = _stimulations(table, list(filter(None, sites if all(sites) else ends)), scale)
        protocol = _protocol(table.path)
        for row in rows:
            row["polarity"] = "alternating" if _notes.ALTERNATING.search(protocol) else ""
            if math.isnan(row["pulse_width"]):
                row["pulse_width"] = _only(protocol, shared.PULSE_SECONDS, shared.LONGEST_PULSE)
        rows = shared.grouped(rows, frequency if rate else _only(protocol, HERTZ))
    else:
        rows = _notes.stimulations_in(_marks(table), table.path, unit=unit, rate=rate)
        if not rows:
            warn(
                f"{table.path.name} names no stimulation. Expected a column named "
                f"electrical_stimulation_site, or anode and cathode; found {listed(table.columns)}."
            )
    return make_stimulations(rows).assign_attrs(provenance("events", "s, Hz, A"))


def read_marks(path: PathLike) -> list[Note]:
    """Every row of an events table that has an onset and is not marked bad, as a note."""
    return _marks(read_table(path))


def _marks(table: Table) -> list[Note]:
    columns = _columns(table, prefixes=("",))
    return [
        Note(_value(table, row, columns["onset"]), _amount(table, row, columns, "duration"), text)
        for row in table.rows
        if row[columns["onset"].name] and not _is_bad(row)
        for text in [_text(row)]
    ]


def _text(row: Row) -> str:
    return " ".join(dict.fromkeys(row[name] for name in TEXTS if row.get(name)))


def _is_bad(row: Row) -> bool:
    return row.get("status", "").lower() == "bad"


def _stimulations(table: Table, sites: list[str], scale: float | None) -> list[Stimulation]:
    """A row for each train or pulse that was given, by onset."""
    columns = _columns(table)
    if scale and "current" in columns:
        columns["current"] = columns["current"]._replace(scale=scale)
    timed, unsited = [], []
    for row in table.rows:
        sited = any(row[column] for column in sites)
        if not sited and not _notes.says_stop(_text(row)):
            unsited += [row.line] if _text(row).lower() == "electrical_stimulation" else []
        elif row[columns["onset"].name]:
            timed.append((_value(table, row, columns["onset"]), row))
        elif sited and not _is_bad(row):
            raise table.error(row, "the stimulation has no onset; expected a time in s.")
    rows: list[Stimulation] = []
    named: list[Stimulation] = []  # rows that repeat the start must not take its stop
    for onset, row in sorted(timed, key=lambda item: item[0]):
        text = "-".join(filter(None, (row[column] for column in sites)))
        ends = _notes.site(text)
        if _notes.says_stop(_text(row)):
            _notes.stop(named or rows, onset, ends)
        elif ends is not None:
            found = {"onset": onset, "anode": ends[0], "cathode": ends[1], "row": row}
            rows.append(found | _settings(table, row, columns))
            named += rows[-1:] if "stim" in _text(row).lower() else []
        elif not _is_bad(row):
            raise table.error(row, f"the site is {text!r}; expected two contacts, as A1-A2.")
    rows = shared.without_repeats(rows)
    bad = [row["row"].line for row in rows if _is_bad(row["row"])]
    # A column of zeros says nothing, but a zero among real currents is a sham.
    real = any(row["current"] > 0 for row in rows)
    sham = [row["row"].line for row in rows if real and row["current"] == 0]
    for lines, why in ((bad, "marked bad"), (sham, "of no current"), (unsited, "with no site")):
        if lines:
            warn(f"{table.path.name}: left out the stimulations {why}, on lines {listed(lines)}.")
    left_out = {*bad, *sham}
    return [
        row | {"current": row["current"] or math.nan}
        for row in rows
        if row["row"].line not in left_out
    ]


def _settings(table: Table, row: Row, columns: dict[str, _Column]) -> Stimulation:
    """A row's quantities. Tables write 0 for what they do not know."""
    found = {name: _amount(table, row, columns, name) for name in QUANTITIES if name != "onset"}
    current = found["current"]
    found = {name: value or math.nan for name, value in found.items()} | {"current": current}
    if current and shared.impossible(current) and not _is_bad(row):
        raise table.error(
            row, _impossible(table.path, row[columns["current"].name], current, columns)
        )
    if found["pulse_width"] > shared.LONGEST_PULSE:
        raise table.error(
            row,
            f"a pulse width of {found['pulse_width']:g} s is impossible; "
            f"write its unit in the header, as in '{columns['pulse_width'].name} (us)'.",
        )
    if math.isnan(found["duration"]) and found["pulses"] > 1:
        found["duration"] = found["pulses"] / found["frequency"]
    return found | {"single": found["pulses"] == 1 or bool(_notes.SINGLE.search(_text(row)))}


def _impossible(path: Path, cell: str, current: float, columns: dict[str, _Column]) -> str:
    problem = f"a current of {current * 1e3:g} mA is impossible. "
    if shared.quantities(cell, AMPERES):
        return problem + "Correct the cell, which states its own unit."
    bare = current / columns["current"].scale
    fits = (
        unit for unit in ("mA", "uA", "A") if not shared.impossible(bare * AMPERES[unit.lower()])
    )
    unit = next(fits, "uA")
    return problem + (
        f'If {cell} is in {unit}, state that: unit="{unit}", '
        f"or in a catalog events: {{path: {path.name}, unit: {unit}}}."
    )


def _find(table: Table, *names: str) -> str | None:
    return table.find(*(prefix + name for prefix in PREFIXES for name in names))


def _columns(table: Table, prefixes: tuple[str, ...] = PREFIXES) -> dict[str, _Column]:
    """Each quantity's column. Its unit is the header's, or else the sidecar's, or else SI."""
    described = {
        re.sub(r"\s+", "_", name.lower()): entry
        for sidecar in reversed(event_sidecars(table.path))
        for name, entry in metadata([sidecar]).items()
        if isinstance(entry, dict)
    }
    columns = {}
    for quantity, (names, units) in QUANTITIES.items():
        # BIDS fixes what `onset` and `duration` mean, so they come before any other.
        order = prefixes[::-1] if quantity in ("onset", "duration") else prefixes
        matches = (
            re.fullmatch(rf"{prefix}{name}(?:_?[(\[](\w+)[)\]]|_(?:in_)?(\w+))?", column)
            for prefix in order
            for name in names
            for column in table.columns
        )
        for found in filter(None, matches):
            unit = found[1] or found[2]
            if unit is None or unit in units:
                scale = units[unit] if unit else _scale(described.get(found[0], {}), units, table)
                columns[quantity] = _Column(found[0], scale, units)
                break
    if "onset" not in columns:
        table.column("onset")
    return columns


def _scale(entry: dict[str, Any], units: dict[str, float], table: Table) -> float:
    """From a sidecar's `Units`, or from "in mA" in its description."""
    unit = str(entry.get("Units") or "n/a").strip().lower()
    if units and unit != "n/a":
        if unit not in units:
            raise InputError(
                f"{table.path}: its JSON sidecar gives the unit {unit!r}; "
                f"expected one like {listed(list(units)[:2])}."
            )
        return units[unit]
    words = re.findall(r"(?:\bin |[(\[](?!in ))(\w+)", str(entry.get("Description", "")))
    return next((units[w.lower()] for w in words if w != "a" and w.lower() in units), 1.0)


def _value(table: Table, row: Row, column: _Column) -> float:
    """A cell in SI units."""
    cell = row[column.name]
    found = re.fullmatch(r"(.*[\d.])\s*([^\W\d_]+)", cell)
    if found is None or found[2].lower() not in column.units:
        return round(table.number(row, column.name) * column.scale, 12)
    bare = Row({column.name: found[1]})
    bare.line = row.line
    return round(table.number(bare, column.name) * column.units[found[2].lower()], 12)


def _amount(table: Table, row: Row, columns: dict[str, _Column], name: str) -> float:
    value = _value(table, row, columns[name]) if name in columns else math.nan
    if value < 0:
        raise table.error(row, f"the {name} is negative; expected a number above zero.")
    return value


def _protocol(path: Path) -> str:
    """What the recording's own sidecar says of its stimulations, in free text."""
    texts = (
        metadata([found]).get("ElectricalStimulationParameters") for found in event_sidecars(path)
    )
    return str(next(filter(None, texts), ""))


def _only(text: str, units: dict[str, float], most: float = math.inf) -> float:
    """The one such quantity in `text`; NaN if it gives none, or a choice."""
    found = {value for value in shared.quantities(text, units) if 0 < value <= most}
    choice = re.search(rf"\d\s*(?:or|to|and|[-–/])\s*[\d.]+\s*(?:{'|'.join(units)})\b", text, re.I)
    return found.pop() if len(found) == 1 and not choice else math.nan
