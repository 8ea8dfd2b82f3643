"""Files made on a click and sent through the widget's own channel, so that none has a URL."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import anywidget
import traitlets

from seeglab.widgets._base import asset, explain

Make = Callable[[], tuple[str, bytes]]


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
            self.send({"name": re.sub(r"[^\w.'-]+", "_", name)}, [content])


class Download(Downloads):
    """A button that saves what `make` gives."""

    def __init__(self, label: str, make: Make) -> None:
        super().__init__({label: make})
