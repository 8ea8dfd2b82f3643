"""How far a dipole is misplaced when it is fitted in the wrong head."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from seeglab import _data, _geometry, _names, _tissues
from seeglab._errors import InputError, SeeglabWarning, TooLittleData, choose, listed, warn
from seeglab._progress import track
from seeglab.forward._base import MOST_VOXELS, HeadModel
from seeglab.inverse._dipole_search import scan
from seeglab.inverse._model_error_fit import MARGIN, Interior, Lead, explain, refine
from seeglab.inverse._source_space import contact_lead

ORIENTATIONS = ("x", "y", "z", "radial")
SOURCES = ("grey", "white")
SAME_VALLEY = 0.25  # of the distance to the nearest contact, which sets how wide a valley is
FEWEST = 8  # channels; a dipole has six unknowns, and the reference takes one more
ONE_LINE = 1.0  # mm RMS off a straight line; more than a shaft bends
AT_ONCE = 1000  # dipoles; bounds the memory of a scan
MOST_POINTS = 100_000  # a whole brain at 2.5 mm, and many minutes of work
UNITS = {"error": "mm", "shift": "mm", "gain": "1", "gof": "1", "at_skull": "1"}

#: The kinds of contact in each set of sensors.
KINDS = {"all": ("depth", "grid", "scalp"), "depth": ("depth", "grid"), "scalp": ("scalp",)}


def localization_error(
    true: HeadModel,
    assumed: HeadModel,
    points: ArrayLike | float = 10.0,
    conductivity: Any = None,
    *,
    assumed_conductivity: Any = None,
    sensors: str | Sequence[str] = "all",
    orientations: Sequence[str] = ORIENTATIONS,
) -> xr.Dataset:
    """Simulate noise-free dipoles in the `true` head and fit them in the `assumed` one.

    The method of Vanrumste (2001) and of Bénar. `points` is `(n, 3)` in mm, a volume or one plane
    of it, or a grid's spacing in mm. `conductivity` holds for both heads, unless
    `assumed_conductivity` changes some tissues. `sensors` is "all", "depth", "scalp" or channels.
    Gives `error` `(point, orientation)` in mm, `shift` `(…, axis)` from true to fitted, `gain`
    (fitted over true moment), `gof`, and `at_skull`, where the search stopped 3 mm under the
    skull. A volume or grid has `i, j, k` for `point`, and is NaN outside grey and white matter.
    """
    if not (isinstance(true, HeadModel) and isinstance(assumed, HeadModel)):
        raise InputError("Expected two head models, the true and the assumed, from `head_model`.")
    frame = _geometry.common_frame(true=true.frame, assumed=assumed.frame)
    orientations = list(dict.fromkeys(np.atleast_1d(orientations).tolist()))
    for name in orientations or [""]:
        choose(dict.fromkeys(ORIENTATIONS), name, "orientation")
    channels = _channels(true, assumed, sensors)
    real, believed = _conductivities(true, assumed, conductivity, assumed_conductivity)
    _check_heads(true, assumed, channels)
    interior = Interior(assumed._body)
    places, coords, attrs = _places(true, points)
    used = _sources(true, interior, places, listed_by_user="point" in coords)

    starts = np.repeat(places[used], len(orientations), axis=0)
    moments = _moments(places[used] - interior.centre, orientations)
    # A model keeps its fields for one set of conductivities, and `true` may be `assumed`.
    fields = true.lead_field(places[used], real, channels=channels).values
    volts = np.einsum("cpa,poa->poc", fields, moments).reshape(len(starts), -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeeglabWarning)  # of points that only the search asked for
        found = _fit(assumed, believed, channels, interior, volts, starts)

    result = xr.Dataset(coords=coords | {"orientation": orientations, "axis": _data.AXES})
    for name, values in found.items():
        whole = np.full((*used.shape, len(orientations), *values.shape[1:]), np.nan)
        whole[used] = values.reshape(-1, *whole.shape[used.ndim :])
        dims = (*coords, "orientation", "axis")[: whole.ndim]
        result[name] = dims, whole, attrs | {"units": UNITS[name], "frame": frame}
    if "point" in coords:
        result = result.assign_coords(position=(("point", "axis"), places))
    parameters = {
        "true": {"method": true.method, "conductivity": real},
        "assumed": {"method": assumed.method, "conductivity": believed},
        "channels": channels,
    }
    return result.assign_attrs(
        _data.provenance("simulated dipoles", "mm", **parameters), frame=frame
    )


def _fit(
    model: HeadModel,
    conductivity: dict[str, float],
    channels: list[str],
    interior: Interior,
    volts: np.ndarray,
    starts: np.ndarray,
) -> dict[str, np.ndarray]:
    readers, sigma = model._montage(channels), model._sigma(conductivity)

    def lead(points: np.ndarray) -> np.ndarray:
        return readers.read(contact_lead(model, points, sigma)[None])[0].transpose(1, 0, 2)

    nodes = scan(model, sigma).points
    nodes = np.vstack([nodes[interior.room(nodes) >= 0], starts[:1]])
    bases = np.linalg.svd(lead(nodes), full_matrices=False)[0].astype(np.float32)
    size = np.linalg.norm(volts, axis=1)
    volts = volts / np.where(size > 0, size, 1)[:, None]
    places, misfit, moment = np.empty_like(starts), np.empty(len(starts)), np.empty(len(starts))
    for first in track(range(0, len(starts), AT_ONCE), "Fitting dipoles"):
        some = slice(first, first + AT_ONCE)
        explained = sum(
            (volts[some].astype(np.float32) @ u.T) ** 2 for u in bases.transpose(2, 0, 1)
        )
        scanned = nodes[np.argmax(explained, axis=1)]
        width = SAME_VALLEY * KDTree(model.contacts.values).query(scanned)[0]
        places[some], misfit[some] = _best(
            lead, interior, volts[some], starts[some], scanned, width
        )
        moment[some] = np.linalg.norm(explain(lead(places[some]), volts[some])[0], axis=1)
    return {
        "error": np.linalg.norm(places - starts, axis=1),
        "shift": places - starts,
        "gain": moment * size,
        "gof": 1 - misfit,
        "at_skull": interior.room(places) < MARGIN / 10,
    }


def _best(
    lead: Lead,
    interior: Interior,
    volts: np.ndarray,
    true: np.ndarray,
    scanned: np.ndarray,
    width: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The better of a search from the truth and one from the scan, so no search is to blame."""
    places, misfit = refine(lead, interior, volts, true)
    elsewhere = np.flatnonzero(np.linalg.norm(scanned - places, axis=1) > width)
    if len(elsewhere):
        others, theirs = refine(lead, interior, volts[elsewhere], scanned[elsewhere])
        better = theirs < misfit[elsewhere]
        places[elsewhere[better]], misfit[elsewhere[better]] = others[better], theirs[better]
    return places, misfit


def _channels(true: HeadModel, assumed: HeadModel, sensors: str | Sequence[str]) -> list[str]:
    """The chosen channels that both models have."""
    if isinstance(sensors, str):
        kinds = choose(KINDS, sensors, "set of sensors")
        contacts = true.contacts
        kind = contacts["kind"].values if "kind" in contacts.coords else ["depth"] * len(contacts)
        wanted = contacts["contact"].values[np.isin(kind, kinds)].tolist()
        names = list(_names.match(wanted, assumed._contact_names))
        if lost := [name for name in wanted if name not in names]:
            warn(f"Contacts that the assumed head lacks are left out: {listed(lost)}.")
    else:
        names = list(sensors)
    for model in (true, assumed):
        if len(names) >= FEWEST:
            names = model._montage(names).coords["contact"].tolist()
    if len(names) < FEWEST:
        raise TooLittleData(
            f"The two heads share {len(names)} channels among the sensors {sensors!r}; a dipole "
            f"needs at least {FEWEST}."
        )
    return names


def _check_heads(true: HeadModel, assumed: HeadModel, channels: list[str]) -> None:
    """Warn where a small error would be false comfort."""
    made = [model._body.source.attrs.get("parameters", {}) for model in (true, assumed)]
    defect = made[0].get("defect") or made[1].get("defect")
    same_voxels = np.array_equal(true._body.tissue, assumed._body.tissue)
    if defect and true.method == assumed.method:
        merged = same_voxels and made[0] != made[1]
        if merged or (true.method not in ("fem", "fdm") and not same_voxels):
            warn(
                f"The model {true.method!r}, as built, cannot hold the {defect.replace('_', ' ')}, "
                "so that place is much the same in both heads. Use 'fem' or 'fdm', with five "
                "compartments or a `fill` of its own."
            )
    places = assumed.contacts.values[assumed._montage(channels).plus]
    if np.linalg.svd(places - places.mean(axis=0))[1][1] < ONE_LINE * np.sqrt(len(places)):
        warn("The contacts lie on one line; any place round it fits as well as the one reported.")


def _conductivities(
    true: HeadModel, assumed: HeadModel, both: Any, changed: Any
) -> tuple[dict[str, float], dict[str, float]]:
    """Each head's own. A tissue that only one head has may be named for both."""
    tissues = {*true._body.names, *assumed._body.names}
    stated = _tissues._as_mapping(both)
    others = stated | _tissues._as_mapping(changed)
    _tissues.conductivities(others, [name for name in others if name in tissues])

    def own(model: HeadModel, given: dict[str, float]) -> dict[str, float]:
        return _tissues.conductivities(
            {n: given[n] for n in model.tissues if n in given}, model.tissues
        )

    return own(true, stated), own(assumed, others)


def _places(model: HeadModel, points: Any) -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
    """Positions `(..., 3)`, the coords of their dims, and the attrs that place a volume."""
    if isinstance(points, Real):
        if not 0 < float(points) < np.inf:
            raise InputError(f"The spacing is {points!r}; expected mm above zero.")
        shape, affine = model._body.cubes(float(points), MOST_VOXELS)
        points = _geometry.make_volume(np.zeros(shape, bool), affine).assign_attrs(frame=None)
    if isinstance(points, xr.DataArray) and "affine" in points.attrs:
        coords = {dim: np.atleast_1d(points[dim].values) for dim in _geometry.VOXEL_DIMS}
        volume = points.expand_dims([dim for dim in coords if dim not in points.dims])
        return model._voxels(volume, 1), coords, {"affine": points.attrs["affine"]}
    places = model._points(points)
    return places, {"point": np.arange(len(places))}, {}


def _sources(
    true: HeadModel, interior: Interior, places: np.ndarray, listed_by_user: bool
) -> np.ndarray:
    """Which places can hold a dipole."""
    brain = [k for k, name in enumerate(true._body.names) if name in SOURCES]
    used = np.isin(true._body.at(places), brain) & (interior.room(places) >= 0)
    where = f"in grey or white matter, at least {MARGIN:g} mm under the skull"
    if not used.any():
        raise InputError(f"No point lies {where}; expected mm in the tissue volume's world.")
    if used.sum() > MOST_POINTS:
        raise InputError(
            f"{used.sum():,} points are too many. Give a spacing, or fewer voxels, like "
            "volume[::8, ::8, ::8]."
        )
    if listed_by_user and not used.all():
        warn(f"Points that do not lie {where} are left out: {listed(np.flatnonzero(~used))}.")
    return used


def _moments(offsets: np.ndarray, orientations: Sequence[str]) -> np.ndarray:
    """Unit moments `(point, orientation, 3)`. At the very centre, radial means upwards."""
    length = np.linalg.norm(offsets, axis=1, keepdims=True)
    radial = np.where(length > 1e-6, offsets / np.maximum(length, 1e-6), [0, 0, 1])
    each = dict(zip(ORIENTATIONS, [*np.eye(3), radial], strict=True))
    return np.stack([np.broadcast_to(each[name], offsets.shape) for name in orientations], axis=1)
