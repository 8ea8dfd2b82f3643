"""A page's furniture. Every text passes through `Text`, which escapes it."""

import html
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import ipywidgets as widgets

from seeglab.io._corrections import served as served
from seeglab.widgets._base import asset as asset
from seeglab.widgets._base import explain
from seeglab.widgets._choice import Choice
from seeglab.widgets._download import downloads_of
from seeglab.widgets._navigation import Navigation


def show(widget: widgets.DOMWidget, visible: bool) -> None:
    """Show or hide a widget; hidden, it takes no room."""
    widget.layout.display = None if visible else "none"


class Text(widgets.HTML):
    """Plain text in one of the style sheet's roles, hidden while empty."""

    def __init__(self, role: str, text: str = "") -> None:
        super().__init__()
        self.add_class(f"seeglab-{role}")
        self.say(text)

    def say(self, text: str) -> None:
        """Replace the text."""
        # Jupyter typesets `$…$` in any widget, unless this class is on it.
        self.value = f'<span class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</span>'
        show(self, bool(text))


class Missing(Exception):
    """A panel has nothing to draw; the message is the sentence that says why."""


class Panel(widgets.VBox):
    """A titled card whose content gives way to a sentence when it cannot be drawn.

    Its plots and tables can be downloaded.
    """

    def __init__(
        self,
        name: str,
        title: str,
        content: Sequence[widgets.Widget],
        controls: Sequence[widgets.Widget] = (),
    ) -> None:
        self.caption, self.note, self.error = Text("caption"), Text("note"), Text("error")
        self.body = box("body", content)
        self.subjects: list[Callable[[], list[str]]] = []  # each gives words of a file's name
        self.downloads = downloads_of(
            content, lambda: "_".join([*(word for say in self.subjects for word in say()), name])
        )
        tools = [*controls, self.downloads] if self.downloads else controls
        head = box("head", [Text("title", title), self.caption, *tools])
        super().__init__([head, self.note, self.error, self.body])
        self.add_class("seeglab-panel").add_class(f"seeglab-{name}")

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Dim the panel while a callback works. If that fails, no stale picture stays up."""
        self.add_class("seeglab-busy")
        note, drawn = "", False
        with guard(self.error):
            try:
                yield
                drawn = True
            except Missing as missing:
                note = str(missing)
        self.note.say(note)
        show(self.body, drawn)
        if self.downloads:
            show(self.downloads, drawn)
        if not drawn:
            self.caption.say("")
        self.remove_class("seeglab-busy")


@contextmanager
def guard(message: Text) -> Iterator[None]:
    """Put a callback's error on the page; ipywidgets alone would hide it in a log."""
    try:
        yield
    except Exception as error:
        message.say(explain(error, "This could not be shown."))
    else:
        message.say("")


def box(role: str, children: Sequence[widgets.Widget]) -> widgets.Box:
    """A container that the style sheet lays out."""
    return widgets.Box(list(children)).add_class(f"seeglab-{role}")


class Page(widgets.VBox):
    """A bar with a title and controls, above a grid of panels."""

    _at_work = False

    def __init__(
        self,
        title: str,
        controls: Sequence[widgets.Widget],
        panels: Sequence[Panel],
        between: Sequence[widgets.Widget] = (),
    ) -> None:
        self.error = Text("error")
        style = widgets.HTML(f"<style>{asset('_page.css')}</style>", layout={"display": "none"})
        start: list[widgets.Widget] = [Text("brand", "seeglab"), Text("heading", title)]
        if served():
            start = [Navigation(getattr(self, "patients", None))]
        bar = box("bar", [*start, *controls])
        footer = Text("footer", "For research, not for diagnosis.")
        super().__init__([style, bar, *between, self.error, box("grid", panels), footer])
        self.add_class("seeglab-page")
        for panel in panels:
            panel.subjects.append(self.subject)

    def subject(self) -> list[str]:
        """What the page shows just now, as the first words of a downloaded file's name."""
        patient = getattr(self, "patient", None)
        return [] if patient is None else [patient.name, *["simulated"] * patient.simulated]

    @cached_property
    def choice(self) -> Choice:
        """The contact or shaft that the views mark."""
        return Choice()

    def follow_choice(self, action: Callable[[], None]) -> None:
        """Do `action` once for each new choice, though both its contact and its shaft change."""
        last = self.choice.now

        def changed(_: Any) -> None:
            nonlocal last
            if last != self.choice.now:
                last = self.choice.now
                self.act(action)

        self.choice.observe(changed, ["contact", "shaft"])

    def follow(self, action: Callable[[], None], *controls: widgets.Widget) -> None:
        """Do `action` whenever a person changes one of `controls`."""
        for control in controls:
            control.observe(lambda _: self.act(action), "value")

    def act(self, action: Callable[..., None], *arguments: Any) -> None:
        """Answer a person's choice; the controls that the answer itself sets stay quiet."""
        if self._at_work:
            return
        self._at_work = True
        try:
            with guard(self.error):
                action(*arguments)
        finally:
            self._at_work = False
