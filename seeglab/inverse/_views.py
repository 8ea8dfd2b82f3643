"""What a page shows of a fit: the misfit round the optimum."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from seeglab import _data, _tissues
from seeglab._errors import InputError, listed
from seeglab.forward._base import HeadModel
from seeglab.inverse._gauss_newton import screen
from seeglab.inverse._measurements import measurements
from seeglab.inverse._misfit import OUTLIER, match

REACH = 2.0  # times above and below the fitted value; a landscape also holds the whole path
MARGIN = 1.1  # round the path
STEPS = 15  # along each tissue


def landscape(
    model: HeadModel, measured: xr.Dataset | xr.DataArray, fit: xr.Dataset, tissues: Sequence[str]
) -> xr.DataArray:
    """The fit's robust misfit over one or two `tissues`, as a multiple of that at the fit.

    Each dim is named after its tissue and holds S/m, evenly spaced in the logarithm. Other tissues
    stay at their fitted values, and only what the fit counted is counted.
    """
    names = [tissues] if isinstance(tissues, str) else list(tissues)
    if not 0 < len(set(names) & set(model.tissues)) == len(names) <= 2:
        raise InputError(f"Expected one or two of {listed(model.tissues)}, not {listed(names)}.")
    fit = joint(fit)
    asked = fit.attrs.get("parameters", {})
    found = measurements(
        model, measured, fewest_pairs=1, gain=asked.get("gain"), exclude=asked.get("exclude", ())
    )
    sigma, respond = model._sigma(fit), model._response(found.wiring, fit, names)
    volts = respond(sigma)[0]
    data = screen(found, volts, match(volts, found.observations))[0]
    best = match(volts, data)

    def misfit(values: Sequence[float]) -> float:
        other = sigma.copy()
        other[[model.tissues.index(name) for name in names]] = values
        volts = respond(other)[0]
        score = match(volts, data, match(volts, data, best.trust).trust).score
        return float(np.log1p((score / (OUTLIER * best.spread)) ** 2).sum())

    fitted = _tissues.conductivities(fit, model.tissues)
    axes = {}
    for name in names:
        path = fit.get("path", fit["conductivity"]).sel(tissue=name).values
        low = min(fitted[name] / REACH, path.min() / MARGIN)
        axes[name] = np.geomspace(low, max(fitted[name] * REACH, path.max() * MARGIN), STEPS)
    grid = np.array([misfit(values) for values in itertools.product(*axes.values())])
    least = max(misfit([fitted[name] for name in names]), 1.0)  # exact data leave none
    return xr.DataArray(
        grid.reshape([STEPS] * len(names)) / least,
        {name: (name, axis, {"units": "S/m"}) for name, axis in axes.items()},
        names,
        "misfit",
        _data.provenance("cauchy", "1", conductivity=fitted),
    )


def joint(fit: xr.Dataset) -> xr.Dataset:
    """A fit with one value for each tissue, or an error."""
    if not isinstance(fit, xr.Dataset) or not {"conductivity", "measured"} <= set(fit.data_vars):
        raise InputError("Expected the result of `fit_conductivity`.")
    fit = _data.one_patient(fit)
    if fit["conductivity"].dims != ("tissue",):
        raise InputError("Expected a joint fit, not one for each stimulation.")
    return fit
