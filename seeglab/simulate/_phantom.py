"""A layered sphere with straight shafts: small enough for a head model in a second."""

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import make_contacts, provenance
from seeglab._geometry import make_volume
from seeglab._tissues import CSF, GREY, LABELS, SCALP, SKULL, WHITE

#: Each tissue's outer radius, as a share of the scalp's. Layers are thicker than a head's, so
#: that coarse voxels still hold them all.
SHELLS = {SCALP: 1.0, SKULL: 0.91, CSF: 0.82, GREY: 0.72, WHITE: 0.48}

#: Each shaft's deepest contact, as a share of the radius, and its direction outwards.
_SHAFTS = {
    "A": ((0.10, 0.12, -0.06), (1.0, 0.3, -0.2)),
    "B": ((0.08, -0.14, 0.10), (0.6, -0.7, 0.5)),
    "A'": ((-0.12, 0.10, 0.08), (-0.8, 0.4, 0.6)),
    "B'": ((-0.08, -0.10, -0.14), (-0.7, -0.5, -0.6)),
}
_REACH = 0.70  # of the radius; the outermost contacts lie in grey matter, next to the CSF


def sphere_phantom(
    radius: float = 45.0, voxel: float = 1.5, per_shaft: int = 8
) -> tuple[xr.DataArray, xr.DataArray]:
    """Five concentric tissues `(i, j, k)` about the origin, and contacts `(contact, axis)`.

    `radius` and `voxel` are in mm; the layers end at `SHELLS` times `radius`. Shafts A, B, A'
    and B' run from white matter to the edge of the grey.
    """
    half = int(np.ceil(radius / voxel)) + 2
    steps = (np.arange(2 * half) - half + 0.5) * voxel
    distance = np.sqrt(steps[:, None, None] ** 2 + steps[:, None] ** 2 + steps**2)
    labels = np.zeros(distance.shape, np.uint8)
    for label, share in SHELLS.items():
        labels[distance < share * radius] = label
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = steps[0]
    attrs = provenance("simulated sphere", "label", radius=radius, voxel=voxel)
    tissues = make_volume(labels, affine, labels=dict(LABELS), **attrs)

    names, positions = [], []
    for shaft, (start, heading) in _SHAFTS.items():
        tip, direction = np.array(start), np.array(heading) / np.linalg.norm(heading)
        along = tip @ direction
        length = np.sqrt(along**2 + _REACH**2 - tip @ tip) - along
        names += [_names.join(shaft, n + 1) for n in range(per_shaft)]
        positions.append(radius * np.linspace(tip, tip + length * direction, per_shaft))
    return tissues, make_contacts(names, np.concatenate(positions), tissues.attrs["frame"])
