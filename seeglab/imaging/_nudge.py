"""A registration moved by hand."""

import numpy as np
from nibabel.affines import from_matvec
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from seeglab._data import provenance
from seeglab._errors import InputError
from seeglab._geometry import Transform


def nudged(
    transform: Transform, shift_mm: ArrayLike, rotation_deg: ArrayLike, centre: ArrayLike
) -> Transform:
    """`transform`, then a turn about `centre`, then a shift, all in the target's world.

    The turn is right-handed about x, then y, then z. The old score is dropped, since it no
    longer holds; `register(moving, fixed, start=...)` refines the result and scores it again.

    >>> nudged(Transform(np.eye(4)), [0, 0, 2], [0, 0, 90], [1, 0, 0]).apply([2, 0, 0]).round()
    array([1., 1., 2.])
    """
    shift, centre = _three(shift_mm, "shift"), _three(centre, "centre")
    turn = Rotation.from_euler("xyz", _three(rotation_deg, "rotation"), degrees=True).as_matrix()
    matrix = from_matvec(turn, centre - turn @ centre + shift) @ transform.matrix
    return Transform(matrix, transform.source, transform.target, provenance("manual", "mm"))


def _three(values: ArrayLike, name: str) -> np.ndarray:
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != (3,) or not np.isfinite(numbers).all():
        raise InputError(f"A nudge's {name} is three finite numbers, for x, y and z: {values!r}.")
    return numbers
