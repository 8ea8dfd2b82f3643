"""A few small variables of a stored result, for when opening all of it would take too long."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
import zarr

from seeglab.io._store import DamagedStore, Store


def read_excerpt(store: Store, stage: str, names: Iterable[str]) -> xr.Dataset:
    """Those of the numbers and texts `names` that a stage's Dataset has, with its attrs."""
    entry, found = store.entries[stage], {}
    path = store.path / entry.group
    problem = DamagedStore(f"The stored result of {stage} is damaged; use `seeglab run`.")
    try:
        attrs: Any = zarr.open_group(path, mode="r", zarr_format=3).attrs.asdict()
        for name in (name for name in names if (path / name).is_dir()):
            array: Any = zarr.open_array(path / name, mode="r", zarr_format=3)
            values = np.asarray(array[...])
            text = values.dtype.kind in "OT"
            dims = array.metadata.dimension_names or ()
            found[name] = dims, np.array(values.tolist(), dtype=str) if text else values
        # Last, since Zarr fills in a chunk that a run has removed meanwhile.
        whole = store.is_whole(entry)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise problem from error
    if not whole:
        raise problem
    return xr.Dataset(found, attrs=attrs)
