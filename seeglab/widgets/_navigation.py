"""A served page's links to the landing page and the other apps."""

from typing import Any

import anywidget
import ipywidgets as widgets
import traitlets

from seeglab.widgets._base import asset


class Navigation(anywidget.AnyWidget):
    """Its links carry the chosen patient, so that the next app opens on the same one."""

    _esm = asset("_navigation.js")

    apps: Any = traitlets.List().tag(sync=True)
    patient = traitlets.Unicode().tag(sync=True)

    def __init__(self, patients: widgets.Dropdown | None) -> None:
        from seeglab.study._landing import apps
        from seeglab.study._launch import served_apps

        listed = [[name, about["title"]] for name, about in apps(served_apps()).items()]
        super().__init__(apps=listed, _dom_classes=["seeglab-navigation"])
        if patients is not None:
            widgets.dlink((patients, "value"), (self, "patient"), lambda name: name or "")

            def wanted(_: Any, name: Any, __: Any) -> None:
                if name in patients.options:
                    patients.value = name

            self.on_msg(wanted)
