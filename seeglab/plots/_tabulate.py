"""What a plot draws, as a table."""

from collections.abc import Iterator
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from seeglab.plots._style import as_given, panels

DECOR = (hv.Labels, hv.Rectangles, hv.Segments, hv.Annotation)
PLACE = "Place on the axis"  # where only some places have a tick
Columns = dict[str, Any]


def tabulate(plot: Any) -> pd.DataFrame:
    """A row for each point of each series, under the axes' own names and in their units.

    Logarithmic axes are undone, and places on an axis of names become the names. A picture gives
    one row, with its extent. `panel` and `series` are there where they tell rows apart.
    """
    frames = []
    for panel in panels(plot):
        options = panel.opts.get("plot", backend="matplotlib").kwargs
        for element in panel.traverse(specs=[hv.Element]):
            for columns in _series(element, options):
                names = {
                    "panel": as_given(options.get("title", "")),
                    "series": as_given(element.label),
                }
                frames.append(pd.DataFrame(names | columns))
    table = pd.concat(frames or [pd.DataFrame()], ignore_index=True)
    if PLACE in table:  # a series that carries no names of its own takes them from another
        for name in {"contact", "number"}.intersection(table):
            table[name] = table.groupby(PLACE)[name].transform("first")
    blank = [name for name in ("panel", "series") if name in table and not table[name].any()]
    return table.drop(columns=blank)


def _series(element: Any, options: dict[str, Any]) -> Iterator[Columns]:
    if isinstance(element, DECOR) or type(element) is hv.Path or not len(element):
        return
    if isinstance(element, hv.RGB):
        ends = (np.array(element.range(index)) for index in (0, 1))
        yield {"series": "picture's corners"} | _placed(element, options, *ends)
    elif isinstance(element, hv.Contours) and "contact" in element.vdims:  # traces on one axis
        for path in element.split():
            x, y, names = (path.dimension_values(name) for name in ("x", "y", "contact"))
            yield {"contact": names} | _placed(element, options, x, y)
    elif isinstance(element, hv.Contours):
        yield from _stack(element, options)
    else:
        x, y = (element.dimension_values(index).astype(float) for index in (0, 1))
        drawn = np.isfinite(x) & np.isfinite(y)
        columns = _placed(element, options, x[drawn], y[drawn])
        for more in element.dimensions()[2:]:
            if more.name != "colour":
                columns[more.name] = element.dimension_values(more)[drawn]
        yield columns


def _stack(curves: Any, options: dict[str, Any]) -> Iterator[Columns]:
    """Traces, one to a row. The rows' dimension may say how far apart they are, and in what."""
    rows, label = curves.kdims[1], options.get("ylabel") or "Row"
    for path, (place, name) in zip(curves.split(), options["yticks"], strict=True):
        x, y = (path.dimension_values(index) for index in (0, 1))
        height = {f"Value ({rows.unit or 'rows'})": (y - place) * (rows.step or 1)}
        yield {label: as_given(name), options["xlabel"]: x} | height


def _placed(element: Any, options: dict[str, Any], x: np.ndarray, y: np.ndarray) -> Columns:
    columns: Columns = {}
    for axis, places, dimension in zip("xy", (x, y), element.dimensions(), strict=False):
        label = as_given(options.get(f"{axis}label") or dimension.name).split("\n")[0]
        ticks = options.get(f"{axis}ticks")
        name = label.replace(", signed log)", ")").replace(", log)", ")")
        if label.endswith(", signed log)"):
            at, text = max(ticks or [])
            columns[name] = np.sinh(places) * float(text) / np.sinh(at)
        elif label.endswith(", log)"):
            columns[name] = 10**places
        elif isinstance(ticks, list) and ticks and isinstance(ticks[0], tuple):
            named = _named(places, ticks)
            title = name if options.get(f"{axis}label") else "Name"
            columns |= {title: named} if all(named) else {PLACE: places}
        else:
            columns[name] = places
    return columns


def _named(places: np.ndarray, ticks: list[tuple[float, str]]) -> list[str]:
    """The tick that each place stands at; "" between ticks, where the nearest may be another's."""
    at = np.array([place for place, _ in ticks])
    away = np.abs(places[:, None] - at)
    return [as_given(ticks[row.argmin()][1]) if row.min() < 0.5 else "" for row in away]
