"""Spheres fitted to tissue labels."""

from collections.abc import Collection

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from seeglab._errors import InputError
from seeglab.forward._conductor import Conductor

BRAIN, COVERS = ("white", "grey", "csf"), ("skull", "scalp")  # from the inside out
LOCAL_SHARE = 1 / 3  # of the inner skull; about the cap over two lobes
VAULT_MARGIN = 4.0  # mm over a cover's median thickness; thicker parts are skull base, face or neck
SAMPLE = 4000  # surface points that distances are measured to; about 4 mm apart on a head
FLAT = 100.0  # radius over the extent of a surface, beyond which it is a plane
THINNEST = 1e-3  # of its radius; the series of a shell grows as the inverse of its thickness


def inner_skull(body: Conductor) -> np.ndarray:
    """Points `(n, 3)` on the surface of the brain and CSF, or of a head that has neither."""
    return _surface(body, [name for name in body.names if name in BRAIN] or body.names)


def nearest_part(surface: np.ndarray, contacts: np.ndarray) -> np.ndarray:
    """The part of a surface that lies nearest to the contacts."""
    distance = KDTree(contacts).query(surface)[0]
    return surface[distance <= np.quantile(distance, LOCAL_SHARE)]


def fit_sphere(surface: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The centre (Taubin 1991), mean radius and RMS misfit of points `(n, 3)`, in mm."""
    middle = surface.mean(axis=0)
    squares = ((surface - middle) ** 2).sum(axis=1)
    scale = 2 * np.sqrt(squares.mean())
    design = np.column_stack([(squares - squares.mean()) / scale, surface - middle])
    best = np.linalg.eigh(design.T @ design)[1][:, 0]
    if abs(best[0]) * FLAT < 1:
        raise InputError("The surface is too flat to fit a sphere to; give `centre` and a size.")
    centre = middle - best[1:] * scale / (2 * best[0])
    distance = np.linalg.norm(surface - centre, axis=1)
    return centre, float(distance.mean()), float(distance.std())


def fit_radii(body: Conductor, inner: np.ndarray, centre: np.ndarray) -> dict[str, float]:
    """Each tissue's outer radius in mm, given the `inner` skull.

    Folded tissues keep their share of the volume; skull and scalp keep their thickness.
    """
    brain = [name for name in BRAIN if name in body.names]
    if not brain:
        raise InputError("The labels hold no white, grey or csf to fit shells to; give `radii`.")
    reach = np.linalg.norm(inner - centre, axis=1)
    volume = np.cumsum([np.count_nonzero(body.tissue == body.names.index(name)) for name in brain])
    radii = dict(zip(brain, reach.mean() * np.cbrt(volume / volume[-1]), strict=True))
    for name in (name for name in COVERS if name in body.names):
        outer = _surface(body, [*radii, name])
        outwards, inwards = _distance(inner, outer), _distance(outer, inner)
        vault = np.median(outwards) + VAULT_MARGIN
        beyond = np.linalg.norm(outer[inwards <= vault] - centre, axis=1)
        radii[name] = reach.mean() + beyond.mean() - reach[outwards <= vault].mean()
    kept: dict[str, float] = {}
    for name, radius in radii.items():
        if radius * (1 - THINNEST) > max(kept.values(), default=0):
            kept[name] = float(radius)
    return kept


def _distance(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    some = np.random.default_rng(0).permutation(len(surface))[:SAMPLE]
    return KDTree(surface[some]).query(points, eps=0.1)[0]


def _surface(body: Conductor, names: Collection[str]) -> np.ndarray:
    """The centres of the voxel faces between these tissues and all that lies outside them."""
    rest = ~np.isin(body.tissue, [body.names.index(name) for name in names])
    parts = ndimage.label(np.pad(rest, 1, constant_values=True))[0]
    outside = parts == parts[0, 0, 0]
    faces = [np.argwhere(np.diff(outside, axis=k)) + np.eye(3)[k] / 2 - 1 for k in range(3)]
    return apply_affine(body.affine, np.concatenate(faces))
