"""Contact positions as BIDS `electrodes.tsv`."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from seeglab import _names
from seeglab._data import make_contacts, provenance
from seeglab._errors import InputError, choose, listed, warn
from seeglab._geometry import common_frame
from seeglab._placement import MICRO_SPACING, MIN_SPACING, spacing, surface_to_scanner
from seeglab.io._files import PathLike
from seeglab.io._sidecars import channel_tables, inherited, metadata
from seeglab.io._tables import Row, Table, read_table

MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}

MAX_EXTENT = 350.0  # mm along one axis; no head is this large

_NAME_COLUMNS = ("name", "label", "contact")
_KINDS = {
    **dict.fromkeys(["grid", "strip", "ecog", "surface", "subdural"], "grid"),
    **dict.fromkeys(["scalp", "eeg", "cup", "ring"], "scalp"),
    **dict.fromkeys(["depth", "seeg", "dbs"], "depth"),
}
_SURFACE_NAME = re.compile("ecog|grid|strip", re.IGNORECASE)
# The families of standard spaces that BIDS lists.
_TEMPLATE = re.compile(
    r"\b(?:MNI|ICBM|IXI549|fsaverage|fsLR|Talairach|NIHPD|OASIS30|UNCInfant)[a-z0-9]*",
    re.IGNORECASE,
)


def read_electrodes(
    path: PathLike,
    *,
    unit: str | None = None,
    frame: str | None = None,
    surface_ras: xr.DataArray | None = None,
) -> xr.DataArray:
    """Read a table of `name` and `x y z` (or `R A S`) as contacts `(contact, axis)` in mm.

    `unit` is "mm", "cm" or "m"; by default it is that of a BIDS `coordsystem.json` beside the
    table, or else mm. Positions are scanner RAS, unless `surface_ras` is the volume in whose
    FreeSurfer surface RAS they are; the contacts then come back in that volume's world.
    A row with no position is left out with a warning. A contact's `kind` comes from a `type`
    column, else from a BIDS `channels.tsv` beside the table, else from its name.
    """
    table = read_table(path)
    unit = unit.strip().lower() if isinstance(unit, str) else unit
    columns = [_axis_column(table, *names) for names in zip("xyz", "ras", strict=True)]
    rows = _named_rows(table)
    placed = {name: [table.number(row, column) for column in columns] for name, row in rows.items()}
    # Some tools write 0, 0, 0 for a contact that was never placed; one alone may truly be there.
    zeros_unplaced = sum(not any(position) for position in placed.values()) > 1
    unplaced = [
        name
        for name, position in placed.items()
        if np.isnan(position).any() or (zeros_unplaced and not any(position))
    ]
    left_out = set(unplaced)
    names = [name for name in placed if name not in left_out]
    if not names:
        raise InputError(f"{table.path}: no contact has a position.")
    sidecar, system = _coordinate_system(table.path)
    used = unit or _header_unit(table, columns) or _sidecar_unit(sidecar, system) or "mm"
    positions = np.array([placed[name] for name in names]) * choose(MM_PER_UNIT, used, "unit")
    _check_scale(table.path, positions, used, MICRO_SPACING if unit else MIN_SPACING)
    if unplaced:
        warn(f"{table.path}: left out, having no position: {listed(unplaced)}.")
    if surface_ras is not None:
        positions = apply_affine(surface_to_scanner(surface_ras), positions)
        frame = common_frame(table=frame, surface_ras=surface_ras.attrs.get("frame"))
    _check_sides(table.path, [rows[name] for name in names], positions)
    attrs = provenance("table", "mm", unit=used, surface_ras=surface_ras is not None)
    if template := _template(table.path, system):
        attrs["parameters"]["template"] = template
    return make_contacts(names, positions, frame, _kinds(table, rows, names), **attrs)


def _axis_column(table: Table, axis: str, ras: str) -> str:
    forms = ("{}_({})", "{}_[{}]", "{}_{}", "{}({})", "{}[{}]")
    with_unit = [form.format(axis, unit) for unit in MM_PER_UNIT for form in forms]
    return table.find(axis, *with_unit) or table.column(axis, ras)


def _header_unit(table: Table, columns: list[str]) -> str | None:
    units = {column[1:].strip("_()[]") for column in columns} - {""}
    if len(units) > 1:
        raise InputError(f"{table.path}: the columns {listed(columns)} differ in their unit.")
    return next(iter(units), None)


def _kind(row: Row) -> str | None:
    return _KINDS.get(row.get("type", "").lower())


def _kinds(table: Table, rows: dict[str, Row], names: list[str]) -> list[str]:
    recorded: dict[str, str | None] = {}
    if not all(_kind(rows[name]) for name in names):
        for path in channel_tables(table.path):
            channels = read_table(path).rows
            recorded |= {_names.canonical(row.get("name", "")): _kind(row) for row in channels}
    column = table.column(*_NAME_COLUMNS)
    # Clinical systems type every channel as EEG, so only a channel's word for a grid is believed.
    return [
        _kind(rows[name])
        or (recorded.get(name) if recorded.get(name) != "scalp" else None)
        or ("grid" if _SURFACE_NAME.match(rows[name][column]) else "depth")
        for name in names
    ]


def _check_sides(path: Path, rows: list[Row], positions: np.ndarray) -> None:
    """A mirrored implant still fits in the head; only the stated hemispheres give it away."""
    sides = np.array([row.get("hemisphere", "")[:1].upper() for row in rows])
    left, right = positions[sides == "L", 0], positions[sides == "R", 0]
    if len(left) and len(right) and np.median(left) > np.median(right):
        warn(
            f"{path}: the contacts of hemisphere L lie to the right of those of R. Most likely "
            "the table is mirrored (negate x) or in LPS (negate x and y)."
        )


def _named_rows(table: Table) -> dict[str, Row]:
    """Each row under its contact's canonical name."""
    column = table.column(*_NAME_COLUMNS)
    uses = Counter(_names.canonical(row[column]) for row in table.rows)
    rows: dict[str, Row] = {}
    for row in table.rows:
        name = _names.canonical(row[column])
        if not name:
            raise table.error(row, "the contact has no name.")
        if _names.is_number(name) and row.get("group"):
            name = _names.join(_names.canonical_shaft(row["group"]), int(name))
        elif uses[name] > 1 and _kind(row) == "scalp":
            name = _names.SCALP_PREFIX + name
        if name in rows:
            raise table.error(row, f"{name} is already on line {rows[name].line}.")
        rows[name] = row
    return rows


def _coordinate_system(path: Path) -> tuple[Path, dict[str, str]]:
    """The nearest `coordsystem.json` whose BIDS entities the table's name shares, and its text."""
    entities = set(path.stem.split("_"))
    sidecars = [
        sidecar
        for sidecar in sorted(path.parent.glob("*coordsystem.json"))
        if set(sidecar.stem.split("_")[:-1]) <= entities
    ]
    own = sorted(sidecars, key=lambda found: -found.name.count("_"))[:1]
    files = own or inherited(path, "coordsystem.json")
    fields = {key: str(value) for key, value in metadata(files).items() if value}
    return next(iter(files), path), fields


def _template(path: Path, system: dict[str, str]) -> str | None:
    """The standard space that the sidecar or the name's `space-` entity states, if any."""
    stated = system.get("iEEGCoordinateSystem") or system.get("EEGCoordinateSystem", "")
    description = system.get("iEEGCoordinateSystemDescription", "") if stated == "Other" else ""
    spaces = re.findall(r"space-([^_]+)", path.stem)
    found = _TEMPLATE.search(" ".join([stated, *spaces, description]))
    return found[0] if found else None


def _sidecar_unit(sidecar: Path, system: dict[str, str]) -> str | None:
    unit = system.get("iEEGCoordinateUnits") or system.get("EEGCoordinateUnits", "n/a")
    unit = unit.strip().lower()
    if unit not in (*MM_PER_UNIT, "n/a"):
        raise InputError(f"{sidecar}: positions are in {unit!r}; expected mm, cm or m.")
    return None if unit == "n/a" else unit


def _check_scale(path: Path, positions: np.ndarray, unit: str, min_spacing: float) -> None:
    apart, extent = spacing(positions), np.ptp(positions, axis=0).max()
    if apart >= min_spacing and extent <= MAX_EXTENT:
        return
    scales = {other: mm / MM_PER_UNIT[unit] for other, mm in MM_PER_UNIT.items()}
    fits = [u for u, s in scales.items() if apart * s >= MIN_SPACING and extent * s <= MAX_EXTENT]
    likely = fits[0] if fits else "mm"
    raise InputError(
        f"{path}: read in {unit}, neighbouring contacts are {apart:.3g} mm apart and all span "
        f"{extent:.3g} mm, which fits no implant. "
        + ("State" if fits else "Look for a mistyped position, or state")
        + f' the unit: unit="{likely}", or in a catalog {{path: {path.name}, unit: {likely}}}.'
    )
