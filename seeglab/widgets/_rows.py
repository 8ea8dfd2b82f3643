"""A table whose rows can be picked."""

from collections.abc import Callable, Sequence
from typing import Any

import anywidget
import pandas as pd
import traitlets

from seeglab.widgets._base import asset


class Rows(anywidget.AnyWidget):
    """Shows a frame. A row goes by its first cell: `picked(name)` hears of a click on it."""

    _esm = asset("_rows.js")
    _css = asset("_rows.css")

    table = traitlets.Dict().tag(sync=True)
    marked = traitlets.List(traitlets.Unicode()).tag(sync=True)

    def __init__(self, picked: Callable[[str], None]) -> None:
        super().__init__()
        self._picked, self._frame = picked, pd.DataFrame()
        self.on_msg(self._heard)

    def fill(self, frame: pd.DataFrame, colours: Sequence[str]) -> None:
        """Replace the rows; each starts with a dot of its colour."""
        self._frame = frame
        cells = frame.astype(object).where(frame.notna(), "").astype(str)
        for name in frame.select_dtypes("float"):
            digits = 1 if name.endswith("(mm)") else 2
            cells[name] = [
                f"{v:.{digits}f}".replace("-", "−").replace("nan", "") for v in frame[name]
            ]
        self.table = {
            "header": list(frame.columns),
            "numeric": [name in frame.select_dtypes("number") for name in frame],
            "rows": cells.values.tolist(),
            "colours": list(colours),
        }

    def frame(self) -> pd.DataFrame:
        """What is on show, unrounded."""
        return self._frame

    def _heard(self, _: Any, message: Any, __: Any) -> None:
        if len(self._frame) and (name := str(message.get("picked"))) in set(self._frame.iloc[:, 0]):
            self._picked(name)
