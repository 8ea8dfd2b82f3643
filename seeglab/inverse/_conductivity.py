"""A patient's conductivities, from the potentials that their stimulations caused."""

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from seeglab import _data, _tissues
from seeglab._errors import InputError, choose, listed, suggestion
from seeglab.forward._base import HeadModel
from seeglab.inverse._gauss_newton import BRAIN, gauss_newton
from seeglab.inverse._measurements import FEWEST_PAIRS, measurements
from seeglab.inverse._powell import powell
from seeglab.inverse._uncertainty import CONFIDENCE

FITTED = BRAIN  # by default; depth contacts say little of skull and scalp
GREY_FIXED = MappingProxyType({"grey": _tissues.LITERATURE["grey"]})
BOUND = 8.0  # times above or below the literature's ratio; wider than published values range

METHODS: dict[str, Callable[..., xr.Dataset]] = {"gauss-newton": gauss_newton, "powell": powell}


def fit_conductivity(
    model: HeadModel,
    measured: xr.Dataset | xr.DataArray,
    fixed: Mapping[str, float] = GREY_FIXED,
    *,
    tissues: Iterable[str] | None = None,
    method: str = "gauss-newton",
    jointly: bool = True,
    gain: float | None = None,
    exclude: Iterable[int | str | dict[str, Any]] = (),
) -> xr.Dataset:
    """Fit `tissues` (CSF, grey and white matter) by robust Gauss-Newton on log conductivities.

    `measured` is the result of `propagation`, or V `(stimulation, contact)`. Unless the amplifier's
    `gain` (measured over true volts) is given, only ratios are found, and `fixed` sets the scale in
    S/m. With a gain, grey matter is fixed only on request. Tissues not fitted keep their `fixed` or
    literature values. `exclude` lists names of contacts, and stimulations by number or
    like `{"recording": "day1.edf", "onset": 11.0}`.
    `method="powell"` is Powell's search on the RDM, which gives no intervals.

    The result holds `conductivity`, its 95 % interval `lower`, `upper` (S/m), `verdict` and `fixed`
    (tissue); `correlation` (tissue, other); `path` (step, tissue); `rdm`, `rdm_left_out`,
    `rdm_literature`, `gain`, `flipped` and `outlier_stimulation` (stimulation); `outlier_contact`
    (contact); and `measured` and `modelled` (stimulation, contact; V), which overlay. An interval
    from 0 to infinity means that the data set no limit. `attrs["fixed"]` holds what set the scale.

    With `jointly=False` each stimulation is fitted alone: values, intervals and verdicts are
    `(stimulation, tissue)`, and there is no `correlation`, `path` or `rdm_left_out`.
    """
    fitter = choose(METHODS, method, "method of fitting")
    if not isinstance(fixed, Mapping):
        raise InputError("Expected `fixed` as tissue name to S/m, like {'grey': 0.33}.")
    if not isinstance(jointly, bool | np.bool_):
        raise InputError(f"`jointly` is {jointly!r}; expected True or False.")
    on_rdm = fitter is not gauss_newton
    if on_rdm and gain is not None:
        raise InputError(f"The method {method!r} is blind to scale, so it cannot use a gain.")
    found = measurements(
        model, measured, fewest_pairs=1 if on_rdm else FEWEST_PAIRS, gain=gain, exclude=exclude
    )
    fixed = {} if gain and fixed is GREY_FIXED else fixed
    given = _tissues.conductivities(fixed, [name for name in model.tissues if name in fixed])
    free = _free(model.tissues, tissues, given, absolute=gain is not None)
    if gain is None and not given.keys() & BRAIN:
        given |= _anchors(model.tissues, free)

    # Literature ratios, at the scale that the fixed brain tissues set.
    sigma = np.array(list(_tissues.conductivities(given, model.tissues).values()))
    if ratios := [given[name] / _tissues.LITERATURE[name] for name in BRAIN if name in given]:
        sigma[free] *= stats.gmean(ratios)
    bounds = np.outer([1 / BOUND, BOUND], sigma[free])
    fit = fitter(model, found, sigma, free, bounds, bool(jointly))
    parameters: dict[str, Any] = {"fixed": given, "jointly": bool(jointly)}
    parameters["gain"] = gain and float(gain)
    parameters["exclude"] = found.excluded
    parameters |= {} if on_rdm else {"confidence": CONFIDENCE}
    return fit.assign_attrs(_data.provenance(method, "S/m", **parameters), fixed=given)


def _free(
    present: list[str], asked: Iterable[str] | None, fixed: dict[str, float], absolute: bool
) -> list[int]:
    """The indices of the tissues to fit."""
    names = list(FITTED)
    if asked is not None:
        many = isinstance(asked, Iterable) and not isinstance(asked, str)
        names = [str(name) for name in (asked if many else [asked])]
        for name in names:
            if name not in present:
                raise InputError(f"The model has no tissue {name!r}. {suggestion(name, present)}")
    free = [index for index, name in enumerate(present) if name in names and name not in fixed]
    if not free or (asked is None and not absolute and len(set(FITTED) & set(present)) < 2):
        raise InputError(
            f"Nothing to fit: the model has {listed(present)}. It needs two of {listed(FITTED)}, "
            "one of them not fixed, or `tissues` that are not fixed."
        )
    return free


def _anchors(present: list[str], free: list[int]) -> dict[str, float]:
    """The brain tissues that stay at their literature values, and so set the scale."""
    held = [name for index, name in enumerate(present) if name in BRAIN and index not in free]
    if not held:
        raise InputError(
            "The amplifier's gain is unknown, so only ratios can be fitted. Give `gain`, or fix "
            f"one of {listed(BRAIN)}, like fixed={dict(GREY_FIXED)}."
        )
    return {name: _tissues.LITERATURE[name] for name in held}
