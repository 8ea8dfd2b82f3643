"""A stimulation as point currents: a source-sink pair, a dipole, or its two metal cylinders."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.special import k0e, k1e

from seeglab import _names

LENGTH, RADIUS = 2.0, 0.4  # mm; a contact of the commonest SEEG electrode
MOST_METAL = 0.6  # of the distance between two contacts; closer ones are taken to be shorter
BANDS, SPOKES = 6, 4  # point currents along and round a cylinder
ALONE = 20.0  # mm from its partner, beyond which a cylinder's current is spread symmetrically

#: Positions `(n, 3)` in mm, and their shares of 1 A `(n,)`, which sum to zero.
Currents = tuple[np.ndarray, np.ndarray]


def pair(ends: np.ndarray, axes: np.ndarray, short: float) -> Currents:
    """A source at the anode's centre and a sink at the cathode's; `ends` is `(2, 3)`."""
    return ends, np.array([1.0, -1.0])


def dipole(ends: np.ndarray, axes: np.ndarray, short: float) -> Currents:
    """A pair only `short` mm long at the midpoint, with the moment of the real one."""
    middle, shrink = ends.mean(axis=0), short / max(float(np.linalg.norm(ends[0] - ends[1])), short)
    return middle + shrink * (ends - middle), np.array([1.0, -1.0]) / shrink


def cylinders(ends: np.ndarray, axes: np.ndarray, short: float) -> Currents:
    """Rings of current on two contacts with unit `axes`; one whose axis is zero stays a point."""
    apart = float(np.linalg.norm(ends[0] - ends[1]))
    length = float(np.clip(MOST_METAL * apart, RADIUS / 10, LENGTH))
    in_line = (np.abs(axes @ (ends[0] - ends[1])) > 0.9 * apart).all()
    shares = band_shares(round(min(max(apart, length), ALONE), 2) if in_line else ALONE, length)
    turn = 2 * np.pi * np.arange(SPOKES) / SPOKES
    points = []
    for centre, other, axis in zip(ends, ends[::-1], axes, strict=True):
        inward = axis if axis @ (other - centre) >= 0 else -axis
        across = np.linalg.svd(axis[None])[2][1:] * axis.any()
        ring = RADIUS * np.column_stack([np.cos(turn), np.sin(turn)]) @ across
        points.append(centre + _band_centres(length)[:, None, None] * inward + ring)
    each = np.repeat(shares, SPOKES) / SPOKES
    return np.reshape(points, (-1, 3)), np.concatenate([each, -each])


SOURCES: dict[str, Callable[[np.ndarray, np.ndarray, float], Currents]] = {
    "pair": pair,
    "dipole": dipole,
    "cylinders": cylinders,
}


@lru_cache(maxsize=256)
def band_shares(apart: float, length: float) -> np.ndarray:
    """Each band's share of the current, outermost first, that makes both cylinders equipotential.

    The shaft is a long insulating rod in a uniform medium. A current of wavenumber k that leaves
    its surface raises there a potential in proportion to K₀(ka) / (k K₁(ka)).
    """
    width = length / BANDS
    k = (np.arange(40_000) + 0.5) * 0.005  # per mm; resolves both ALONE and a band's width
    impedance = k0e(k * RADIUS) / (k * k1e(k * RADIUS)) * np.sinc(k * width / (2 * np.pi)) ** 2
    waves = np.sin(np.outer(apart / 2 - _band_centres(length), k))  # odd about the midpoint
    shares = np.linalg.solve((waves * impedance) @ waves.T, np.ones(BANDS))
    return shares / shares.sum()


def shaft_axes(contacts: xr.DataArray) -> np.ndarray:
    """The shaft's direction at each depth contact, from its neighbours; zero where it has none."""
    places = contacts.values
    depth = contacts["kind"].values == "depth" if "kind" in contacts.coords else True
    shafts: dict[str, list[tuple[int, int]]] = {}
    for index in np.flatnonzero(np.broadcast_to(depth, len(places))):
        shaft, number = _names.split(str(contacts["contact"].values[index]))
        if number is not None:
            shafts.setdefault(shaft, []).append((number, int(index)))
    axes = np.zeros_like(places)
    for members in shafts.values():
        order = [index for _, index in sorted(members)]
        if len(order) > 1:
            axes[order] = np.gradient(places[order], axis=0)
    norms = np.linalg.norm(axes, axis=1, keepdims=True)
    return np.divide(axes, norms, out=axes, where=norms > 0)


def _band_centres(length: float) -> np.ndarray:
    return ((np.arange(BANDS) + 0.5) / BANDS - 0.5) * length
