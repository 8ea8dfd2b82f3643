"""How much of each tissue a head holds."""

import numpy as np
import xarray as xr

from seeglab._geometry import grid
from seeglab._tissues import AIR, LABELS


def tissue_volumes(tissues: xr.DataArray) -> dict[str, float]:
    """mL of each tissue that the labels hold, air apart."""
    labels, affine = grid(tissues)
    names = {int(label): name for label, name in tissues.attrs.get("labels", LABELS).items()}
    voxel = abs(np.linalg.det(affine[:3, :3])) / 1000
    counts = {name: np.count_nonzero(labels == n) for n, name in names.items() if n != AIR}
    return {name: float(count * voxel) for name, count in counts.items() if count}
