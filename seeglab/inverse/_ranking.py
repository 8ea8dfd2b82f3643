"""Which pair to stimulate next, to learn the most about the conductivities."""

import numpy as np
import xarray as xr

from seeglab import _data, _names
from seeglab._errors import InputError
from seeglab.forward._base import ASSUMED_CURRENT, HeadModel
from seeglab.forward._wiring import Wiring
from seeglab.inverse import _uncertainty
from seeglab.inverse._measurements import distances, weights
from seeglab.inverse._misfit import RIDGE, Observations, jacobian, match
from seeglab.inverse._views import joint


def rank_pairs(model: HeadModel, fit: xr.Dataset) -> xr.Dataset:
    """The neighbouring contacts not yet stimulated, best first, by what each would add to `fit`.

    `narrowing` (pair, tissue) is the share by which one more stimulation is expected to shorten a
    fitted tissue's interval, and `score` (pair) its mean over those tissues; `anode` and `cathode`
    are coords. It compares Fisher information. It knows
    nothing of which pairs are safe or useful to stimulate for the patient.
    """
    if not isinstance(model, HeadModel):
        raise InputError("Expected a model from `head_model` as the first argument.")
    fit = joint(fit)
    if "outlier_contact" not in fit:
        raise InputError("Expected a fit with intervals; use method='gauss-newton'.")
    names = fit["tissue"].values[~fit["fixed"].values].tolist()
    if not set(names) <= set(model.tissues):
        raise InputError("The fit has tissues that this model lacks; give the model it came from.")
    counted = fit["measured"].isel(
        contact=~fit["outlier_contact"].values, stimulation=~fit["outlier_stimulation"].values
    )
    counted = counted.dropna("contact", how="all")
    channels = counted["contact"].values.tolist()
    done = model._wiring(counted, channels)
    stimulated = model._wiring(fit["measured"], channels).pairs
    bad = fit["contact"].values[fit["outlier_contact"].values].tolist()
    new = model._wiring(_candidates(model, stimulated, bad), channels)

    absolute = fit.attrs.get("parameters", {}).get("gain") is not None
    known = _information(model, done, fit, names, counted.isnull().values).sum(axis=0)
    added = _information(model, new, fit, names, new.blind)
    size = len(names) + (not absolute)  # the last unknown is the gain

    def variance(information: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(information[..., :size, :size] + RIDGE * np.eye(size))
        return np.diagonal(inverse, axis1=-2, axis2=-1)[..., : len(names)]

    # No stimulation lessens the errors that all shafts share.
    floor = np.diag(_uncertainty.shared(names, {} if absolute else fit.attrs.get("fixed", {})))
    reach = np.log((fit["upper"] / fit["conductivity"]).sel(tissue=names).values)
    reducible = np.clip(1 - (_uncertainty.half_width(floor) / reach) ** 2, 0, 1)
    narrowing = 1 - np.sqrt(1 - reducible * (1 - variance(known + added) / variance(known)))

    ends = {end: new.coords[end].values for end in ("anode", "cathode")}
    ranked = xr.Dataset(
        {"narrowing": (("pair", "tissue"), narrowing), "score": ("pair", narrowing.mean(axis=1))},
        {"pair": [f"{a}-{c}" for a, c in zip(*ends.values(), strict=True)], "tissue": names}
        | {end: ("pair", values) for end, values in ends.items()},
        _data.provenance("fisher information", "1"),
    )
    return ranked.sortby("score", ascending=False)


def _candidates(model: HeadModel, stimulated: np.ndarray, bad: list[str]) -> xr.Dataset:
    contacts = model.contacts["contact"].values.tolist()
    taken = [{contacts[end] for end in pair} for pair in stimulated]
    rows = []
    for name, (shaft, number) in zip(contacts, map(_names.split, contacts), strict=True):
        after = "" if number is None else _names.join(shaft, number + 1)
        if after in contacts and {name, after} not in taken and {name, after}.isdisjoint(bad):
            rows.append({"anode": name, "cathode": after, "current": ASSUMED_CURRENT})
    if not rows:
        raise InputError("No pair of neighbouring contacts is left to stimulate.")
    return _data.make_stimulations(rows)


def _information(
    model: HeadModel, wiring: Wiring, fit: xr.Dataset, names: list[str], unusable: np.ndarray
) -> np.ndarray:
    """`(stimulation, unknown, unknown)` on the log conductivities of `names`, then the log gain."""
    sigma = model._sigma(fit)
    volts, slopes = model._response(wiring, fit, names)(sigma)
    away = distances(model.contacts.values, wiring)
    weight = weights(np.where(unusable, np.nan, volts), away, 0.0)
    ones = np.ones(len(volts))
    data = Observations(
        np.nan_to_num(volts), weight, wiring.montage.minus < 0, ones.astype(int), gain=ones
    )
    trust = np.ones_like(weight)
    slopes = np.dstack([slopes[..., [model.tissues.index(name) for name in names]], volts])
    columns = jacobian(slopes, data, match(volts, data, trust), trust)
    return columns.transpose(0, 2, 1) @ columns
