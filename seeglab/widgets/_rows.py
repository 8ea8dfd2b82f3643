"""A listing of shafts or contacts, each in its colour."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from seeglab.widgets._base import asset
from seeglab.widgets._listing import Listing


class Rows(Listing):
    """A row goes by its first cell: `picked(name)` hears of a click on it."""

    _css = asset("_rows.css")

    def __init__(self, picked: Callable[[str], None]) -> None:
        super().__init__()
        self._dom_classes = ["seeglab-rows"]
        self._picked, self._frame, self._names = picked, pd.DataFrame(), list[str]()
        self._marking = False
        self.observe(lambda _: self._clicked(), "index")

    def offer(self, frame: pd.DataFrame, colours: Sequence[str]) -> None:
        """Replace the rows; each starts with a dot of its colour."""
        self._frame, self._names = frame, frame.iloc[:, 0].tolist()
        with self.hold_sync():
            self.mark("")
            self.dots = list(colours)
            self.fill({name: [_cell(name, value) for value in frame[name]] for name in frame})

    def mark(self, name: str, others: Collection[str] = ()) -> None:
        """Choose the row called `name`, if there is one, and light the `others` too."""
        self._marking = True
        with self.hold_sync():
            self.index = self._names.index(name) if name in self._names else None
            self.lit = [place for place, one in enumerate(self._names) if one in others]
        self._marking = False

    def frame(self) -> pd.DataFrame:
        """What is on show, unrounded."""
        return self._frame

    def _clicked(self) -> None:
        if not self._marking and self.index is not None and self.index in range(len(self._names)):
            self._picked(self._names[self.index])


def _cell(column: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    digits = 1 if column.endswith("(mm)") else 2
    return f"{value:z.{digits}f}".replace("-", "−") if np.isfinite(value) else ""
