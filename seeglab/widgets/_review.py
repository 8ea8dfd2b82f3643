"""One page for reviewing a patient's implant and registration. It writes nothing."""

from typing import Any

import ipywidgets as widgets

from seeglab.widgets import _review_panels as panels
from seeglab.widgets._live import load_bokeh
from seeglab.widgets._patient_page import PatientPage
from seeglab.widgets._review_check import SelfCheckPanel


def review(study: Any) -> widgets.Widget:
    """A page that shows each patient's contacts on the CT, the MRI and the tissues, and in 3-D.

    It lists the shafts, the contacts, and each stage's score and warnings, and shows how well the
    stimulations were localized. A contact or shaft picked in one view is marked in the others.
    `study` comes from `open_study`; only its stored results and its images are read.
    """
    load_bokeh()
    return ReviewPage(study)


class ReviewPage(PatientPage):
    """Its panels share `choice`, and each has `update(patient)`: a new one needs only listing."""

    def __init__(self, study: Any) -> None:
        self.slices = panels.SlicesPanel(self.choice)
        self.implant = panels.ImplantPanel(self.choice)
        self.shafts = panels.ShaftsPanel(self.choice)
        self.contacts = panels.ContactsPanel(self.choice)
        self.stages = panels.StagesPanel()
        self.self_check = SelfCheckPanel(self.choice)
        self.panels: list[Any] = [
            self.slices,
            self.implant,
            self.shafts,
            self.contacts,
            self.stages,
            self.self_check,
        ]
        super().__init__(study, "Implant and registration", self.panels)
        self.add_class("seeglab-review")
        self.choose_patient()

    def open_patient(self) -> None:
        self.choice.shaft = ""
        for panel in self.panels:
            panel.update(self.patient)
        self.warning.say(self.stages.summary)
