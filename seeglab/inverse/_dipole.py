"""One equivalent current dipole for a topography or a time window."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from seeglab import _data
from seeglab._errors import InputError, TooLittleData, choose, warn
from seeglab.forward._base import HeadModel
from seeglab.inverse import _region
from seeglab.inverse._dipole_search import Problem, moments, scan, search
from seeglab.inverse._noise import estimation_cost
from seeglab.inverse._sensors import SENSORS
from seeglab.inverse._source_space import Observed, observe

FEWEST = 10  # independent channels; six unknowns, and enough left over to judge the fit
FAR = 40.0  # mm from the nearest implanted contact; beyond it the field hardly bends along a shaft
SCALP_ARRAY = 16  # electrodes; from about the 10-20 system on, the scalp surrounds any source
WIDE = 15.0  # mm of a region's radius; it then spans more than a gyrus and its neighbours
STRAIGHT = 1.0  # mm RMS off a line; a shaft bends less
POOR = 0.8  # goodness of fit; the usual least for accepting a dipole
CLEAR = 2.0  # times a window's fourth singular value, which for one dipole is noise
BLUR = 0.5  # cells by which a model on a grid misplaces a source among the contacts
SKULL_BLUR = 2.5  # the same through the skull; our worst in the sphere test of Vanrumste (2001)
FINEST = 0.05  # mm; no region is narrower than the descent is exact


def fit_dipole(
    model: HeadModel,
    topography: xr.DataArray,
    conductivity: Any = None,
    *,
    noise: Any = None,
    sensors: str = "all",
) -> xr.Dataset:
    """The dipole that best explains V `(contact)` or a window `(contact, time)` (Caune 2014).

    Gives `position (axis)` in mm; `moment (axis[, time])` in A·m; `gof`, the share of whitened
    power explained; `measured` and `modelled (contact[, time])` in V with zero mean; `distance` in
    mm to the nearest contact; `covariance (axis, axis2)` in mm², from the noise alone (Vanrumste
    2001); and the 95 % `region (semiaxis, axis)`, an ellipsoid round the position whose longest
    semiaxis is `radius` mm. `in_region` tests points against it.

    `noise` is an SD in V, SDs `(contact)`, a covariance or a baseline `(contact, time)`; without
    it the residual gives its size. `sensors` is "all", the six "strongest", or those
    "ipsilateral" or "contralateral" to the strongest. A fit that should not be trusted warns.
    """
    select = choose(SENSORS, sensors, "sensor set")
    seen = observe(model, topography, noise)
    if not abs(seen.volts).max() > 1e-12 * abs(seen.data.values).max():
        raise InputError("The topography is the same at every contact, so it shows no source.")
    sigma = model._sigma(conductivity)
    grid, places = scan(model, sigma), model.contacts.values
    right = _middles(seen, places)[:, 0] > grid.midline
    names = [model._contact_names[row] for row in seen.montage.plus]
    chosen = select(np.linalg.norm(seen.volts, axis=1), right, names)
    if chosen.sum() < 2:
        raise TooLittleData(f"Only {chosen.sum()} of the {len(chosen)} channels are {sensors}.")
    if not chosen.all():
        seen = observe(model, seen.data.isel(contact=chosen), noise)

    reading = seen.montage.read(np.eye(len(places))[None])[0]
    used = np.union1d(seen.montage.plus, seen.montage.minus[seen.montage.minus >= 0])
    white = seen.white
    courses, inflation = _time_courses(white)
    size = np.linalg.norm(white @ courses)
    data = white @ courses / size
    problem = Problem(model, sigma, seen.whitener @ reading, data, grid, KDTree(places[used]))
    points, costs = search(problem)
    position, left = points[0], costs[0]

    lead = reading @ model._lead(points[:1], sigma)[:, 0]
    moment = moments(seen.whiten(lead)[None], white)[0]
    residual = seen.volts - lead @ moment
    gof = 1 - (seen.whiten(residual) ** 2).sum() / (white**2).sum()

    gaps = np.linalg.norm(places[used] - position, axis=1)
    distance, on_scalp = float(gaps.min()), np.zeros(len(used), bool)
    if "kind" in model.contacts.coords:
        on_scalp = model.contacts["kind"].values[used] == "scalp"
    slopes = problem.linearized(points[:1], np.clip(distance / 30, 0.05, 1.0))[1][0]
    curvature = slopes @ slopes.T
    freedom = (len(data) - 3) * data.shape[1] - 3
    cost = estimation_cost(noise, seen.channels)
    stated = seen.level and float(inflation / size**2)
    variance, allowed = _region.allowance(left, freedom, stated)
    middles = _middles(seen, places)
    neighbour = KDTree(middles).query(middles, 2)[1][:, 1]
    # Back on the channels, less what the stated noise has in common.
    unexplained = seen.whitener.T @ seen.whiten(residual)
    weights = np.linalg.norm(seen.whitener, axis=0)[:, None] + np.finfo(float).tiny
    shared = _region.shared_misfit(unexplained / weights, neighbour)
    cell = model.parameters.get("spacing", 0.0)
    through_skull = gaps[~on_scalp].min(initial=np.inf) > FAR and on_scalp.any()
    blur = max(cell * (SKULL_BLUR if through_skull else BLUR), FINEST)
    allowed = max(cost * allowed + 3 * shared * left, _region.model_error(distance, cell) ** 2)
    if len(data) <= 6:  # any number of places may fit exactly, and no scan would find them all
        allowed = np.inf
    most = np.linalg.norm(points - position, axis=1).max()
    region = _region.grown(
        _region.linearized(curvature, allowed, distance, blur, most),
        points[costs <= left + allowed] - position,
        lambda offsets: problem.costs(position + offsets) <= min(left + allowed, 1),
    )
    radius = float(np.linalg.norm(region[0]))
    surrounded = on_scalp.sum() >= SCALP_ARRAY
    _judge(len(data), places[used], 0.0 if surrounded else distance, radius, gof)

    dims, shape = seen.data.dims, seen.data.shape
    covariance = np.full((3, 3), np.nan)
    if np.isfinite(variance):
        covariance = cost * variance * np.linalg.inv(curvature + 1e-12 * np.eye(3))
    variables = {
        "position": ("axis", position, {"units": "mm", "frame": model.frame}),
        "moment": (("axis", *dims[1:]), moment.reshape(3, *shape[1:]), {"units": "A·m"}),
        "gof": ((), gof, {"units": "1"}),
        "measured": (dims, seen.volts.reshape(shape), {"units": "V"}),
        "modelled": (dims, (lead @ moment).reshape(shape), {"units": "V"}),
        "distance": ((), distance, {"units": "mm"}),
        "covariance": (("axis", "axis2"), covariance, {"units": "mm²"}),
        "region": (("semiaxis", "axis"), region, {"units": "mm"}),
        "radius": ((), radius, {"units": "mm"}),
    }
    attrs = _data.provenance(
        "dipole",
        "mm",
        model=model.method,
        conductivity=dict(zip(model.tissues, sigma.tolist(), strict=True)),
        sensors=sensors,
        noise="residual" if noise is None else "given",
        confidence=_region.CONFIDENCE,
    )
    coords = {name: each for name, each in seen.data.coords.items() if name not in variables}
    coords |= {"axis": _data.AXES, "axis2": _data.AXES}
    return xr.Dataset(variables, coords, attrs | {"frame": model.frame})


def _middles(seen: Observed, places: np.ndarray) -> np.ndarray:
    plus, minus = seen.montage.plus, seen.montage.minus
    return np.asarray(places[plus] + places[np.where(minus < 0, plus, minus)]) / 2


def _time_courses(white: np.ndarray) -> tuple[np.ndarray, float]:
    """The up to three time courses `(time, component)` that stand above the noise.

    Also the factor by which estimating them from the data raises the noise's variance.
    """
    if min(white.shape) <= 3:
        return np.linalg.svd(white, full_matrices=False)[2].T, 1.0
    _, sizes, courses = np.linalg.svd(white, full_matrices=False)
    count = max(int((sizes[:3] > max(CLEAR * sizes[3], 1e-6 * sizes[0])).sum()), 1)
    noise = (sizes[count:] ** 2).sum() / (len(white) - count)
    return courses[:count].T, float(1 + noise / max(sizes[0] ** 2 - noise, 0.1 * noise))


def _judge(rank: int, places: np.ndarray, distance: float, radius: float, gof: float) -> None:
    across = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)[1] / len(places) ** 0.5
    doubts = {
        f"only {rank} independent channels fix its 6 unknowns": rank < FEWEST,
        "the contacts lie on one line, round which it may turn": across < STRAIGHT,
        f"it is far from every contact ({distance:.0f} mm from the nearest)": distance > FAR,
        f"it explains only {gof:.0%} of the data": gof < POOR,
        "places far apart fit as well": radius > WIDE,
    }
    if found := [doubt for doubt, holds in doubts.items() if holds]:
        warn(
            f"The dipole's position is uncertain: {'; '.join(found)}. "
            f"Its region reaches {radius:.0f} mm from it."
        )
