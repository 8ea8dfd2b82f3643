"""Switches, a table and a progress bar in the pages' style."""

import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import ipywidgets as widgets
import pandas as pd

from seeglab.widgets._page import Text, show


def picker(label: str, options: Sequence[Any] = ()) -> widgets.Dropdown:
    """A labelled list."""
    choice = widgets.Dropdown(options=list(options), description=label)
    return choice.add_class(f"seeglab-pick-{label.split()[0].lower()}")


def button(label: str, action: Callable[[], None]) -> widgets.Button:
    """A button as wide as its label."""
    made = widgets.Button(description=label).add_class("seeglab-action")
    made.on_click(lambda _: action())
    return made


def slider(
    label: str, low: float, high: float, step: float, value: float = 0.0, readout: bool = True
) -> widgets.FloatSlider:
    """A labelled slider that speaks when it is let go. Its number can be typed over."""
    made = widgets.FloatSlider(value, min=low, max=high, step=step, description=label)
    made.continuous_update, made.readout, made.readout_format = False, readout, ".1f"
    return made.add_class("seeglab-slider")


def refill(choice: widgets.Dropdown, options: Sequence[str], default: str | None = None) -> None:
    """Offer `options`, keeping the value if it is among them."""
    old = choice.value
    if list(choice.options) != list(options):
        choice.options = list(options)
    choice.value = old if old in options else default or next(iter(options), None)


class Switches(widgets.Box):
    """Named buttons, each on or off. `changed(name, on)` hears of a person's clicks only."""

    children: Any

    def __init__(self, changed: Callable[[str, bool], None]) -> None:
        super().__init__()
        self.add_class("seeglab-switches")
        self._changed, self._setting = changed, False
        self.buttons: dict[str, widgets.ToggleButton] = {}

    def offer(self, states: Mapping[str, bool]) -> None:
        """Show these switches, in these states."""
        if list(states) != list(self.buttons):
            old = self.children
            self.buttons = {name: widgets.ToggleButton(description=name) for name in states}
            for switch in self.buttons.values():
                switch.observe(self._clicked, "value")
            self.children = list(self.buttons.values())
            for switch in old:
                switch.close()
        self._setting = True
        for name, on in states.items():
            self.buttons[name].value = bool(on)
        self._setting = False

    def _clicked(self, change: Any) -> None:
        if not self._setting:
            self._changed(change.owner.description, change.new)


class Table(widgets.HTML):
    """Rows of plain text under a header."""

    def __init__(self) -> None:
        super().__init__()
        self.add_class("seeglab-table")
        self._header: Sequence[str] = ()
        self._rows: Sequence[Sequence[str]] = ()

    def frame(self) -> pd.DataFrame:
        """The cells on show."""
        return pd.DataFrame(list(self._rows), columns=list(self._header))

    def fill(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Replace the content; with no rows, the table is hidden."""

        def line(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        self._header, self._rows = header, rows
        body = line(header, "th") + "".join(line(row, "td") for row in rows)
        self.value = f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'
        show(self, bool(rows))


class Progress(widgets.HBox):
    """A bar and a few words, visible only while work goes on."""

    def __init__(self) -> None:
        self.bar, self.words = widgets.FloatProgress(max=1), Text("caption")
        super().__init__([self.bar, self.words])
        self.add_class("seeglab-progress")
        show(self, False)

    @contextmanager
    def doing(self, what: str, done: int = 0, total: int = 1) -> Iterator[None]:
        """Show that the step after `done` of `total` is under way."""
        outer = self.bar.value, self.words.value, self.layout.display
        self.bar.value = (done + 0.5) / total
        self.words.say(f"{what} ({done + 1} of {total})…" if total > 1 else f"{what}…")
        show(self, True)
        try:
            yield
        finally:
            self.bar.value, self.words.value, self.layout.display = outer
