"""Contact positions as BIDS `electrodes.tsv`."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import aff2axcodes
from scipy.spatial import KDTree

from seeglab import _names
from seeglab._data import AXES, make_contacts, one_patient, provenance
from seeglab._errors import InputError, choose, listed, warn
from seeglab._geometry import common_frame, grid
from seeglab.io._files import PathLike, read_text
from seeglab.io._tables import Row, Table, read_table, write_table

MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}

MIN_SPACING = 1.2  # mm; clinical contacts are 2 mm apart or more, and a 10 mm grid in cm reads 1
MIN_STATED_SPACING = 0.05  # mm; a caller who states the unit may well have a micro-grid
MAX_EXTENT = 350.0  # mm along one axis; no head is this large

_KINDS = {
    **dict.fromkeys(["grid", "strip", "ecog", "surface", "subdural"], "grid"),
    **dict.fromkeys(["scalp", "eeg", "cup", "ring"], "scalp"),
}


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
    A row with no position is left out with a warning.
    """
    table = read_table(path)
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
    names = [name for name in placed if name not in unplaced]
    if not names:
        raise InputError(f"{table.path}: no contact has a position.")
    used = unit or _sidecar_unit(table.path) or "mm"
    positions = np.array([placed[name] for name in names]) * choose(MM_PER_UNIT, used, "unit")
    _check_scale(table.path, positions, used, MIN_STATED_SPACING if unit else MIN_SPACING)
    if unplaced:
        warn(f"{table.path}: left out, having no position: {listed(unplaced)}.")
    if surface_ras is not None:
        positions = apply_affine(_surface_to_scanner(surface_ras), positions)
        frame = common_frame(table=frame, surface_ras=surface_ras.attrs.get("frame"))
    attrs = provenance("table", "mm", unit=used, surface_ras=surface_ras is not None)
    return make_contacts(names, positions, frame, [_kind(rows[name]) for name in names], **attrs)


def write_electrodes(contacts: xr.DataArray, path: PathLike) -> None:
    """Write contacts as a BIDS `electrodes.tsv` in mm, with their confidence if they have one."""
    contacts = one_patient(contacts).transpose("contact", "axis")
    columns = {
        "name": contacts["contact"].values.tolist(),
        **{axis: contacts.sel(axis=axis).values.round(4).tolist() for axis in AXES},
        "size": [None] * contacts.sizes["contact"],
    }
    for column, coord in {"group": "shaft", "type": "kind", "confidence": "confidence"}.items():
        if coord in contacts.coords:
            columns[column] = contacts[coord].values.tolist()
    write_table(path, list(columns), zip(*columns.values(), strict=True))


def _axis_column(table: Table, axis: str, ras: str) -> str:
    in_mm = [f"{axis}_(mm)", f"{axis}_[mm]", f"{axis}_mm"]
    return table.find(axis, *in_mm) or table.column(axis, ras)


def _kind(row: Row) -> str:
    return _KINDS.get(row.get("type", "").lower(), "depth")


def _named_rows(table: Table) -> dict[str, Row]:
    """Each row under its contact's canonical name."""
    column = table.column("name", "label", "contact")
    uses = Counter(_names.canonical(row[column]) for row in table.rows)
    rows: dict[str, Row] = {}
    for row in table.rows:
        name = _names.canonical(row[column])
        if not name:
            raise table.error(row, "the contact has no name.")
        if name.isdigit() and row.get("group"):
            name = _names.join(_names.canonical_shaft(row["group"]), int(name))
        elif uses[name] > 1 and _kind(row) == "scalp":
            name = _names.SCALP_PREFIX + name
        if name in rows:
            raise table.error(row, f"{name} is already on line {rows[name].line}.")
        rows[name] = row
    return rows


def _sidecar_unit(path: Path) -> str | None:
    """The unit in the nearest `coordsystem.json` whose BIDS entities the table's name shares."""
    entities = set(path.stem.split("_"))
    sidecars = [
        sidecar
        for sidecar in sorted(path.parent.glob("*coordsystem.json"))
        if set(sidecar.stem.split("_")[:-1]) <= entities
    ]
    if not sidecars:
        return None
    sidecar = max(sidecars, key=lambda found: found.name.count("_"))
    try:
        fields = json.loads(read_text(sidecar))
        unit = str(fields.get("iEEGCoordinateUnits") or fields.get("EEGCoordinateUnits") or "n/a")
    except (json.JSONDecodeError, AttributeError):
        raise InputError(f"{sidecar}: expected a JSON object with iEEGCoordinateUnits.") from None
    unit = unit.strip().lower()
    if unit not in (*MM_PER_UNIT, "n/a"):
        raise InputError(f"{sidecar}: positions are in {unit!r}; expected mm, cm or m.")
    return None if unit == "n/a" else unit


def _check_scale(path: Path, positions: np.ndarray, unit: str, min_spacing: float) -> None:
    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        return
    spacing = np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1])
    extent = np.ptp(distinct, axis=0).max()
    if spacing >= min_spacing and extent <= MAX_EXTENT:
        return
    scales = {other: mm / MM_PER_UNIT[unit] for other, mm in MM_PER_UNIT.items()}
    fits = [u for u, s in scales.items() if spacing * s >= MIN_SPACING and extent * s <= MAX_EXTENT]
    likely = fits[0] if fits else "mm"
    raise InputError(
        f"{path}: read in {unit}, neighbouring contacts are {spacing:.3g} mm apart and all span "
        f"{extent:.3g} mm, which fits no implant. "
        + ("State" if fits else "Look for a mistyped position, or state")
        + f' the unit: unit="{likely}", or in a catalog {{path: {path.name}, unit: {likely}}}.'
    )


def _surface_to_scanner(volume: xr.DataArray) -> np.ndarray:
    """The affine from FreeSurfer's surface RAS, whose origin is the grid's centre, to the world."""
    data, affine = grid(volume)
    matrix = np.eye(4)
    matrix[:3, 3] = apply_affine(affine, np.array(data.shape) / 2)
    # FreeSurfer takes its own LIA grids as upright even when oblique; others it first reslices.
    if aff2axcodes(affine) == ("L", "I", "A"):
        left, inferior, anterior = (affine[:3, :3] / voxel_sizes(affine)).T
        matrix[:3, :3] = np.column_stack([-left, anterior, -inferior])
    return matrix
