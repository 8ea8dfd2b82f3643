"""What all head models share: names, frames, units and the reference. A method adds the physics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from seeglab import _data, _geometry, _tissues
from seeglab._errors import InputError, listed, warn
from seeglab.forward._conductor import OUTSIDE, conductor, touching
from seeglab.forward._wiring import Wiring, montage, wire

ASSUMED_CURRENT = 1e-3  # A, where none is stated; the usual strength of a depth stimulation
LOG_STEP = 0.1  # in log conductivity; small beside the response's bend, large beside rounding

#: From S/m per tissue to V `(stimulation, channel)` and its derivative by each log conductivity.
Response = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class HeadModel(ABC):
    """A head and its contacts.

    `contacts` are those that lie in the head, and `tissues` names the tissues present. A method
    supplies `_spread` and `_lead`, on plain arrays and against any reference.
    """

    method: ClassVar[str]

    def __init__(self, tissues: xr.DataArray, contacts: xr.DataArray, **parameters: Any) -> None:
        if isinstance(contacts, xr.DataArray):
            contacts = _data.one_patient(contacts)
        if not isinstance(contacts, xr.DataArray) or set(contacts.dims) != {"contact", "axis"}:
            raise InputError("Expected contacts (contact, axis), as `read_electrodes` gives.")
        self._body = conductor(tissues)
        self.frame = _geometry.common_frame(
            tissues=tissues.attrs.get("frame"), contacts=contacts.attrs.get("frame")
        )
        contacts = _xyz(contacts).transpose("contact", "axis")
        self.contacts = touching(contacts, self._body).assign_attrs(frame=self.frame)
        self.tissues = list(self._body.names)
        self.parameters = parameters

    def __repr__(self) -> str:
        count = self.contacts.sizes["contact"]
        return f"<head model {self.method!r}: {count} contacts; {', '.join(self.tissues)}>"

    def potentials(
        self,
        stimulations: xr.Dataset | xr.DataArray,
        conductivity: Any = None,
        *,
        channels: Sequence[str] | None = None,
    ) -> xr.DataArray:
        """V `(stimulation, contact)` at each stimulation's current, or at 1 mA if it states none.

        The stimulating pair is NaN and the other contacts have zero mean. `channels` picks
        contacts or bipolar channels (`A1-A2`) by name; bipolar ones have no mean removed. A
        stimulation or channel that names a contact the model lacks is left out with a warning.
        """
        sigma = self._sigma(conductivity)
        wiring = self._wiring(stimulations, channels)
        current = wiring.current
        if np.isnan(current).any():
            unstated = listed(wiring.stimulations["stimulation"].values[np.isnan(current)])
            warn(
                f"Stimulations {unstated} state no current; "
                f"{ASSUMED_CURRENT * 1e3:g} mA is assumed."
            )
        per_ampere = wiring.montage.read(self._respond(wiring.pairs, sigma), wiring.blind)
        return xr.DataArray(
            per_ampere * np.nan_to_num(current, nan=ASSUMED_CURRENT)[:, None],
            dims=("stimulation", "contact"),
            coords=wiring.stimulations.coords,
            attrs=self._provenance("V", sigma),
            name="potential",
        ).assign_coords(wiring.montage.coords)

    def lead_field(
        self, points: ArrayLike, conductivity: Any = None, *, channels: Sequence[str] | None = None
    ) -> xr.DataArray:
        """V per A·m `(contact, point, axis)` of dipoles at `points` `(n, 3)` in mm, by reciprocity.

        Contacts have zero mean. A point outside the head is NaN, with a warning.
        """
        sigma, positions = self._sigma(conductivity), self._points(points)
        readers = montage(self.contacts, channels)
        inside = self._body.at(positions) != OUTSIDE
        if not inside.any():
            raise InputError("No point lies in the head; expected mm in the tissue volume's world.")
        if not inside.all():
            warn(f"Points outside the head have no lead field: {listed(np.flatnonzero(~inside))}.")
        lead = np.full((self.contacts.sizes["contact"], len(positions), 3), np.nan)
        lead[:, inside] = self._lead(positions[inside], sigma)
        return xr.DataArray(
            readers.read(lead[None])[0],
            dims=("contact", "point", "axis"),
            coords=readers.coords | {"point": np.arange(len(positions)), "axis": _data.AXES},
            attrs=self._provenance("V/(A·m)", sigma),
            name="lead_field",
        )

    def _wiring(
        self, stimulations: xr.Dataset | xr.DataArray, channels: Sequence[str] | None = None
    ) -> Wiring:
        """Join stimulations and channels to the model's contacts, by name."""
        return wire(self.contacts, stimulations, channels)

    def _response(self, wiring: Wiring, conductivity: Any, free: Sequence[str]) -> Response:
        """An instant stand-in for `potentials`, good while the `free` tissues vary a little."""
        pairs, row = np.unique(wiring.pairs, axis=0, return_inverse=True)
        indices = [self.tissues.index(name) for name in free]
        reduced = self._reduce(pairs, self._sigma(conductivity), indices)
        current = np.nan_to_num(wiring.current, nan=ASSUMED_CURRENT)[:, None]

        def respond(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            volts, slopes = (
                wiring.montage.read(x[row.ravel()], wiring.blind) for x in reduced(sigma)
            )
            return volts * current, slopes * current[..., None]

        return respond

    def _spread(
        self, sources: np.ndarray, currents: np.ndarray, points: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        """V `(pattern, point)` of point currents in A `(pattern, source)` that sum to zero.

        `sources` and `points` are `(n, 3)` in mm, in the head. At a source, V may be anything.
        """
        raise NotImplementedError

    @abstractmethod
    def _lead(self, points: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """V per A·m `(contact, point, axis)`, for points in the head."""

    def _respond(self, pairs: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """V per A `(pair, contact)`; `pairs` holds the indices of anode and cathode."""
        places = self.contacts.values
        used, ends = np.unique(pairs, return_inverse=True)
        currents = np.zeros((len(pairs), len(used)))
        np.put_along_axis(currents, ends.reshape(-1, 2), np.array([1.0, -1.0]), axis=1)
        return self._spread(places[used], currents, places, sigma)

    def _reduce(self, pairs: np.ndarray, sigma: np.ndarray, free: Sequence[int]) -> Response:
        """`_respond` and its derivatives by log σ, as a quick function that is exact at `sigma`."""
        centre = self._respond(pairs, sigma)
        slopes = np.zeros((*centre.shape, len(sigma)))
        for tissue in free:
            step = np.exp(LOG_STEP * (np.arange(len(sigma)) == tissue))
            up, down = self._respond(pairs, sigma * step), self._respond(pairs, sigma / step)
            slopes[..., tissue] = (up - down) / (2 * np.sinh(LOG_STEP))

        def respond(other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # Linear in resistivity, which is exact where one tissue decides the potential.
            return centre + slopes @ (1 - sigma / other), slopes * (sigma / other)

        return respond

    def _sigma(self, conductivity: Any) -> np.ndarray:
        return np.array(list(_tissues.conductivities(conductivity, self.tissues).values()))

    def _points(self, points: Any) -> np.ndarray:
        if isinstance(points, xr.DataArray) and "axis" in points.dims:
            _geometry.common_frame(model=self.frame, points=points.attrs.get("frame"))
            points = _xyz(_data.one_patient(points)).transpose(..., "axis")
        expected = "Expected points as finite numbers in mm, of shape (n, 3)"
        try:
            positions = np.atleast_2d(np.asarray(points, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"{expected}.") from None
        if positions.shape[1:] != (3,) or not np.isfinite(positions).all():
            raise InputError(f"{expected}; these have shape {positions.shape}.")
        return positions

    def _provenance(self, units: str, sigma: np.ndarray) -> dict[str, Any]:
        values = dict(zip(self.tissues, sigma.tolist(), strict=True))
        return _data.provenance(self.method, units, conductivity=values, **self.parameters)


def _xyz(points: xr.DataArray) -> xr.DataArray:
    axes = points["axis"].values.tolist()
    if len(axes) != 3:
        raise InputError(f"Expected positions along x, y and z, not {axes}.")
    return points.sel(axis=_data.AXES) if set(axes) == set(_data.AXES) else points
