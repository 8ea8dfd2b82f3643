"""The contact or shaft that a page's views mark."""

from typing import Any

from traitlets import HasTraits, Unicode, observe

from seeglab.plots._marks import Chosen
from seeglab.plots._select import shaft_of


class Choice(HasTraits):
    """Views observe it and set it; "" is none. A chosen `contact` lies on the chosen `shaft`."""

    contact = Unicode("")
    shaft = Unicode("")

    @property
    def now(self) -> Chosen:
        """The choice as plots take it."""
        return Chosen(self.shaft, self.contact)

    def take(self, channel: str) -> None:
        """Answer a click on a channel: choose its contact, or let go of it if it is chosen."""
        contact = channel.split("-")[0]
        if contact == self.contact:
            self.shaft = ""
        else:
            self.contact = contact

    @observe("contact")
    def _take_its_shaft(self, _: Any) -> None:
        if self.contact:
            self.shaft = shaft_of(self.contact)

    @observe("shaft")
    def _drop_another_shafts_contact(self, _: Any) -> None:
        if self.contact and shaft_of(self.contact) != self.shaft:
            self.contact = ""
