"""The contact or shaft that a page's views mark."""

from typing import Any

from traitlets import HasTraits, Unicode, observe

from seeglab import _names


def shaft_of(channel: str) -> str:
    """A contact's shaft; a bipolar channel goes by its first end."""
    return _names.split(channel.split("-")[0])[0]


class Choice(HasTraits):
    """Views observe it and set it; "" is none. A chosen `contact` lies on the chosen `shaft`."""

    contact = Unicode("")
    shaft = Unicode("")

    @observe("contact")
    def _take_its_shaft(self, _: Any) -> None:
        if self.contact:
            self.shaft = shaft_of(self.contact)

    @observe("shaft")
    def _drop_another_shafts_contact(self, _: Any) -> None:
        if self.contact and shaft_of(self.contact) != self.shaft:
            self.contact = ""
