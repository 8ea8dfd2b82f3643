"""What the slices and the 3-D views share: following a page's choice of contact or shaft."""

from collections.abc import Mapping
from typing import Any

import traitlets

from seeglab import _names


class Linked(traitlets.HasTraits):
    """A view whose `chosen` holds the `contact` and the `shaft` to mark, as it spells them."""

    chosen = traitlets.Dict().tag(sync=True)

    _choice: Any = None
    _shafts: Mapping[str, str] = {}

    def link(self, choice: Any) -> None:
        """Mark what a `Choice` holds, and set it when a contact is clicked."""
        self._choice = choice
        choice.observe(lambda _: self._mark(), ["contact", "shaft"])
        self._mark()

    def pick(self, contact: str) -> None:
        """Answer a click on a contact. The name comes from the browser, so it may be anything."""
        if self._choice is not None and contact in self._shafts:
            self._choice.contact = contact

    def _offer(self, shafts: Mapping[str, str]) -> None:
        """Take note of the contacts on show, and each one's shaft."""
        self._shafts = shafts
        self._mark()

    def _mark(self) -> None:
        if self._choice is None:
            return
        # A recording may spell a shaft AP that the images call A'.
        contact, shaft = self._choice.contact, self._choice.shaft
        contact = _names.match([contact], self._shafts).get(contact, "")
        if contact:
            shaft = self._shafts[contact]
        elif shaft and shaft not in self._shafts.values():
            first = {_names.join(one, 1): one for one in self._shafts.values()}
            shaft = next(
                (first[n] for n in _names.match([_names.join(shaft, 1)], first).values()), ""
            )
        self.chosen = {"contact": contact, "shaft": shaft}
