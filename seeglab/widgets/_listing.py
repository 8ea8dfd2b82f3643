"""A table of plain text, one row of which is chosen."""

from collections.abc import Mapping, Sequence
from typing import Any

import anywidget
import pandas as pd
import traitlets

from seeglab.widgets._base import asset


class Listing(anywidget.AnyWidget):
    """A click or an arrow key sets `index`, the chosen row."""

    _esm = asset("_listing.js")

    index = traitlets.Int(None, allow_none=True).tag(sync=True)
    cells: Any = traitlets.List().tag(sync=True)
    dots: Any = traitlets.List().tag(sync=True)  # a colour for each row
    lit: Any = traitlets.List().tag(sync=True)  # rows that belong with the chosen one

    def __init__(self) -> None:
        super().__init__(_dom_classes=["seeglab-table", "seeglab-listing"])
        self._columns: dict[str, Sequence[str]] = {}

    def fill(self, columns: Mapping[str, Sequence[str]]) -> None:
        """Show these columns, but for those that are empty."""
        self._columns = {name: cells for name, cells in columns.items() if any(cells)}
        self.cells = [list(self._columns), *map(list, zip(*self._columns.values(), strict=True))]

    def frame(self) -> pd.DataFrame:
        """The cells on show."""
        return pd.DataFrame(self._columns)
