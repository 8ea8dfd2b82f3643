"""Files made on a click and sent through the widget's own channel, so that none has a URL."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import anywidget
import traitlets

from seeglab._errors import InputError
from seeglab.widgets._base import asset, explain
from seeglab.widgets._linked import Linked

# With no bytes, the browser saves the panel's picture.
Make = Callable[[], tuple[str, bytes | None]]

FORMATS = ("png", "svg", "pdf")


class Downloads(anywidget.AnyWidget):
    """A menu from label to `make`, which gives a file's name and content; a button if just one."""

    _esm = asset("_download.js")

    labels = traitlets.List(traitlets.Unicode()).tag(sync=True)

    def __init__(self, offers: Mapping[str, Make]) -> None:
        super().__init__(labels=list(offers), _dom_classes=["seeglab-download"])
        self.offers = dict(offers)
        self.on_msg(self._asked)

    def _asked(self, _: Any, request: Any, __: Any) -> None:
        try:
            name, content = self.offers[request["label"]]()
        except Exception as error:
            self.send({"error": explain(error, "The file could not be made.")})
        else:
            self.send(
                {"name": re.sub(r"[^\w.'-]+", "_", name)}, [] if content is None else [content]
            )


class Download(Downloads):
    """A button that saves what `make` gives."""

    def __init__(self, label: str, make: Make) -> None:
        super().__init__({label: make})


def downloads_of(content: Sequence[Any], stem: Callable[[], str]) -> Downloads | None:
    """A menu for every plot and table among `content`, whose files' names start with `stem()`."""
    parts = list(_within(content))
    plots = [part for part in parts if hasattr(part, "figure")]
    tables = [part for part in parts if hasattr(part, "frame")]
    offers: dict[str, Make] = {}
    if plots:
        offers = {
            f"Figure as {kind.upper()}": partial(_figure, plots, stem, kind) for kind in FORMATS
        }
        offers["Figure's data as TSV"] = partial(_figure, plots, stem, "tsv")
    elif any(isinstance(part, Linked) for part in parts):
        offers["Picture as PNG"] = lambda: (f"{stem()}.png", None)
    for number, table in enumerate(tables, 1):
        name = f"Table {number}" if len(tables) > 1 else "Table"
        offers[f"{name} as TSV"] = partial(_table, table, stem, name.lower())
    if len(offers) == 1:
        return Download("Download", *offers.values())
    return Downloads(offers) if offers else None


def _within(widgets: Sequence[Any]) -> Iterator[Any]:
    for widget in widgets:
        yield widget
        yield from _within(getattr(widget, "children", ()))


def _figure(views: Sequence[Any], stem: Callable[[], str], kind: str) -> tuple[str, bytes]:
    from seeglab.io._tables import table_bytes
    from seeglab.plots._static import render
    from seeglab.plots._style import side_by_side
    from seeglab.plots._tabulate import tabulate

    plots = [plot for view in views if (plot := view.figure()) is not None]
    if not plots:
        raise InputError("Nothing is drawn yet.")
    plot = side_by_side(plots) if len(plots) > 1 else plots[0]
    if kind == "tsv":
        return f"{stem()}.tsv", table_bytes(tabulate(plot))
    note = "Simulated data" * ("simulated" in stem().split("_"))
    return f"{stem()}.{kind}", render(plot, kind, note=note)


def _table(table: Any, stem: Callable[[], str], name: str) -> tuple[str, bytes]:
    from seeglab.io._tables import table_bytes

    if (frame := table.frame()).empty:
        raise InputError("The table is empty.")
    return f"{stem()}_{name}.tsv", table_bytes(frame)
