"""A two-dimensional array whose values are worked out only where xarray asks for them."""

from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class LazyArray(BackendArray):
    """A subclass sets `shape` and `dtype`, and supplies `_values`."""

    shape: tuple[int, ...]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> np.ndarray:
        rows, columns = (
            np.arange(*part.indices(size)) if isinstance(part, slice) else np.asarray(part)
            for part, size in zip(key, self.shape, strict=True)
        )
        return self._values(rows.ravel(), columns.ravel()).reshape(rows.shape + columns.shape)

    def _values(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The values `(row, column)` at these indices."""
        raise NotImplementedError
