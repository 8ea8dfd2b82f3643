"""A patient's conductivities, from the potentials that their stimulations caused."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from seeglab import _data, _tissues
from seeglab._errors import InputError, listed, warn
from seeglab.forward._base import HeadModel, Response
from seeglab.inverse._measurements import Measurements, measurements
from seeglab.inverse._misfit import Solution, minimize

FITTED = ("csf", "grey", "white")  # depth contacts say little of skull and scalp
GREY_FIXED = MappingProxyType({"grey": _tissues.LITERATURE["grey"]})
BOUND = 8.0  # times above or below the literature's ratio; wider than published values range
TRUSTED = 0.15  # in log conductivity; how far the reduced model is followed without a new basis
MOST_BASES = 5
CONFIDENCE = 0.95
UNDETERMINED = 3.0  # upper over lower; such an interval says no more than the literature does
POOR_RDM = 0.3  # beyond any choice of conductivities: an infinite medium does about as well
DISTRUSTED = 0.25  # a median robust weight this low means residuals of four standard deviations


def fit_conductivity(
    model: HeadModel, measured: xr.Dataset | xr.DataArray, fixed: Mapping[str, float] = GREY_FIXED
) -> xr.Dataset:
    """Fit CSF, grey and white matter by robust Gauss-Newton on their log conductivities.

    `measured` is the result of `propagation`, or V `(stimulation, contact)`. The amplifier's gain
    is unknown, so only ratios are found: `fixed` gives at least one of the three in S/m. Other
    tissues keep their `fixed` or literature values.

    The result holds `conductivity` and its 95 % jackknife interval `lower`, `upper` (tissue; S/m),
    `fixed` (tissue; not fitted, with an interval of no width); `rdm`, `rdm_literature`, `gain`
    and `flipped` (stimulation); and `measured` and `modelled` (stimulation, contact; V), which
    overlay. An interval from 0 or to infinity means that the data set no limit on that side.
    """
    if not isinstance(model, HeadModel):
        raise InputError("Expected a model from `head_model` as the first argument.")
    if not isinstance(fixed, Mapping):
        raise InputError("Expected `fixed` as tissue name to S/m, like {'grey': 0.33}.")
    given = _tissues.conductivities(fixed, [name for name in model.tissues if name in fixed])
    sigma, free = _start(model.tissues, given)
    names = [model.tissues[index] for index in free]
    bounds = np.outer([1 / BOUND, BOUND], sigma[free])
    found = measurements(model, measured)
    data = found.observations

    for attempt in range(MOST_BASES):
        respond = model._response(found.wiring, dict(zip(model.tissues, sigma, strict=True)), names)
        if attempt == 0:
            literature = _at_literature(model, found, respond, sigma)
        best = minimize(respond, data, sigma, free, bounds)
        moved, sigma = np.abs(np.log(best.sigma / sigma)).max(), best.sigma
        if moved < TRUSTED:
            break
    else:
        warn("The conductivity fit did not settle; do not rely on its values.")

    reach = np.zeros(len(sigma))
    reach[free] = _half_width(respond, found, best, free, bounds)
    on_bound = (sigma[free] <= bounds[0]) | (sigma[free] >= bounds[1])
    reach[np.array(free)[on_bound]] = np.inf
    reach[reach > 2 * np.log(BOUND)] = np.inf

    volts = found.volts
    modelled = volts.copy(data=np.where(data.weight > 0, best.modelled, np.nan))
    fit = xr.Dataset(
        {
            "conductivity": ("tissue", sigma, {"units": "S/m"}),
            "lower": ("tissue", sigma * np.exp(-reach), {"units": "S/m"}),
            "upper": ("tissue", sigma * np.exp(reach), {"units": "S/m"}),
            "fixed": ("tissue", ~np.isin(model.tissues, names)),
            "measured": volts,
            "modelled": modelled,
            "rdm": found.rdm(modelled.values),
            "rdm_literature": found.rdm(literature),
            "gain": ("stimulation", np.abs(best.scale)),
            "flipped": ("stimulation", best.scale < 0),
        },
        coords={"tissue": np.array(model.tissues, dtype=str)},
        attrs=_data.provenance("gauss-newton", "S/m", fixed=given, confidence=CONFIDENCE),
    )
    _judge(fit, np.array(names)[on_bound].tolist(), np.where(data.weight > 0, best.trust, np.nan))
    return fit


def _start(tissues: list[str], fixed: dict[str, float]) -> tuple[np.ndarray, list[int]]:
    """Literature ratios at the scale that `fixed` sets, and the indices of the tissues to fit."""
    sigma = np.array(list(_tissues.conductivities(fixed, tissues).values()))
    present = [name for name in FITTED if name in tissues]
    anchors = [name for name in present if name in fixed]
    free = [tissues.index(name) for name in present if name not in fixed]
    if len(present) < 2 or not free:
        raise InputError(
            f"Nothing to fit: the model has {listed(tissues)}. It needs two of {listed(FITTED)}, "
            "one of them not fixed."
        )
    if not anchors:
        raise InputError(
            "The amplifier's gain is unknown, so only ratios can be fitted. Fix one of "
            f"{listed(present)}, like fixed={dict(GREY_FIXED)}."
        )
    sigma[free] *= stats.gmean([fixed[name] / _tissues.LITERATURE[name] for name in anchors])
    return sigma, free


def _at_literature(
    model: HeadModel, found: Measurements, respond: Response, start: np.ndarray
) -> np.ndarray:
    """The potentials at literature values, which is usually where the fit starts."""
    values = dict(zip(model.tissues, start, strict=True))
    usual = {name: _tissues.LITERATURE.get(name, value) for name, value in values.items()}
    if usual != values:
        respond = model._response(found.wiring, usual, [])
    return respond(np.array(list(usual.values())))[0]


def _half_width(
    respond: Response, found: Measurements, best: Solution, free: list[int], bounds: np.ndarray
) -> np.ndarray:
    """Half the interval in log σ: the widest of three estimates, as each misses some error.

    A misplaced shaft or a mislabelled region spoils many measurements alike. So besides the
    linearised error there are two jackknives, leaving out each stimulated pair and each shaft.
    """
    data = found.observations
    level = (1 + CONFIDENCE) / 2
    widths = [stats.norm.ppf(level) * np.sqrt(np.diag(best.covariance))]
    for blocks in found.blocks():
        rests = [rest for rest in map(data.without, blocks) if rest.weight.any()]
        count = len(rests)
        if count > 1:
            refits = [minimize(respond, rest, best.sigma, free, bounds).sigma for rest in rests]
            variance = (count - 1) * np.log(refits)[:, free].var(axis=0)
            widths.append(stats.t.ppf(level, count - 1) * np.sqrt(variance))
    return np.max(widths, axis=0)


def _judge(fit: xr.Dataset, on_bound: list[str], trust: np.ndarray) -> None:
    """Say what is doubtful in a fit."""

    def named(dim: str, chosen: Any) -> str:
        return listed(fit[dim].values[np.asarray(chosen)], most=20)

    if on_bound:
        warn(
            f"The fit of {listed(on_bound)} ended on a bound, {BOUND:g} times off the usual "
            "ratio, and is no estimate. Check the contacts' names and positions, and the tissues."
        )
    vague = (fit["upper"] > UNDETERMINED * fit["lower"]) & ~fit["tissue"].isin(on_bound)
    if vague.any():
        warn(f"The data do not determine the conductivity of {named('tissue', vague)}.")
    if fit["flipped"].any():
        warn(
            f"Stimulations {named('stimulation', fit['flipped'])} fit with their sign reversed; "
            "their anode and cathode may be swapped in the file."
        )
    poor = fit["rdm"] > POOR_RDM
    if poor.sum() > poor.size / 2:
        warn(
            f"The model fits poorly (median RDM {float(fit['rdm'].median()):.0%}); do not rely on "
            "these conductivities. Check the contacts' names and positions."
        )
    elif poor.any():
        warn(f"Stimulations {named('stimulation', poor)} fit poorly (RDM over {POOR_RDM:.0%}).")
    bad = np.ma.median(np.ma.masked_invalid(trust), axis=0).filled(1.0) < DISTRUSTED
    if bad.any():
        warn(f"Contacts {named('contact', bad)} disagree with the model and count for little.")
