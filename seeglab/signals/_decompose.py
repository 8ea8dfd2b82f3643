"""The decompositions of Hofmanis (2013), chapter 2, and which components are artefact."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from seeglab._data import provenance
from seeglab._errors import InputError, choose, suggestion
from seeglab.signals import _filters, _modes, _unmixing
from seeglab.signals._cut import sampling_rate

COUNT = 2  # components that hold the pulses, section 2.6.3
MODES = 8  # at 512 Hz; each halves the band, so the remainder lies below about 1 Hz
MSSA_MODES = 25  # as in figure 2.13; the others are summed
FAST = 0.5  # a mode that keeps less of its power after smoothing lies mostly above 20 Hz
SHORTEST = 0.25  # s; a few lengths of the longest filter
OPTIONS = ("count", "rho", "components", "baseline")


@dataclass(frozen=True)
class Components:
    """A decomposition. Without `modes`, component k is `mixing[:, k]` times `source[k]`."""

    source: np.ndarray  # (component, time), of unit power
    mixing: np.ndarray  # (contact, component), V
    suspects: np.ndarray  # components, the most like the pulses first
    artefact: np.ndarray  # the components that count as pulses
    baseline: np.ndarray  # and as baseline
    eigenvalues: np.ndarray | None = None  # GEVD's
    modes: np.ndarray | None = None  # (component, contact, time), V

    def total(self, chosen: np.ndarray) -> np.ndarray:
        """The sum of some components, `(contact, time)` in V."""
        if self.modes is None:
            return self.mixing[:, chosen] @ self.source[chosen]
        return self.modes[chosen].sum(axis=0)


def _gevd(smooth: Callable[..., np.ndarray], values: np.ndarray, rate: float) -> Components:
    filters, eigenvalues = _unmixing.gevd(values, smooth(values, rate))
    return replace(_spatial(values, filters @ values), eigenvalues=eigenvalues)


def _blind(unmix: Callable[..., np.ndarray], values: np.ndarray, rate: float) -> Components:
    """These come in no order. The chapter sorts them by the true sources; we, as GEVD would."""
    source = unmix(values) @ values
    return _spatial(values, source[np.argsort(-_slow_share(source, rate))])


def _spatial(values: np.ndarray, source: np.ndarray) -> Components:
    """From sources that run from the baseline to the pulses."""
    source = source / source.std(axis=1, keepdims=True)
    mixing = np.linalg.solve(source @ source.T, source @ values.T).T
    order = np.arange(len(source))
    fastest = order[::-1][: min(COUNT, max(len(source) - 1, 1))]
    return Components(source, mixing, order[::-1], fastest, order[: int(len(source) > COUNT + 1)])


def _sifted(sift: Callable[..., np.ndarray], values: np.ndarray, rate: float) -> Components:
    modes = sift(values, max(MODES + round(np.log2(rate / _filters.RATE)), COUNT))
    order = np.arange(len(modes))
    return Components(*_leading(modes), order, order[:COUNT], order[-1:], modes=modes)


def _mssa(values: np.ndarray, rate: float) -> Components:
    modes = _modes.mssa(values, MSSA_MODES)
    source, mixing = _leading(modes)
    share = _slow_share(source[:-1], rate)
    suspects = np.append(np.argsort(share), len(share))
    fast = np.flatnonzero(share < FAST)
    return Components(source, mixing, suspects, fast, np.flatnonzero(share[:1] > FAST), modes=modes)


def _leading(modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's first principal component, as source and mixing."""
    patterns = np.linalg.eigh(modes @ modes.transpose(0, 2, 1))[1][..., -1]
    source = np.einsum("kc,kct->kt", patterns, modes)
    size = np.sqrt(np.mean(source**2, axis=1))
    return source / np.where(size > 0, size, 1)[:, None], patterns.T * size


def _slow_share(source: np.ndarray, rate: float) -> np.ndarray:
    power = np.maximum(np.sum(source**2, axis=1), np.finfo(float).tiny)
    return np.sum(_filters.fir(source, rate) ** 2, axis=1) / power


Decomposition = Callable[[np.ndarray, float], Components]

SPATIAL: dict[str, Decomposition] = {
    "ssa-gevd": partial(_gevd, _filters.ssa),
    "fir-gevd": partial(_gevd, _filters.fir),
    "sg-gevd": partial(_gevd, _filters.savitzky_golay),
    "median-gevd": partial(_gevd, _filters.median),
    "emd-gevd": partial(_gevd, _filters.emd),
    "fastica": partial(_blind, _unmixing.fastica),
    "sobi-ro": partial(_blind, _unmixing.sobi_ro),
}
DECOMPOSITIONS: dict[str, Decomposition] = SPATIAL | {
    "emd": partial(_sifted, _modes.emd),
    "imd": partial(_sifted, _modes.imd),
    "mssa": _mssa,
    "memd": partial(_sifted, _modes.memd),
}


def components_of(
    method: str,
    values: np.ndarray,
    rate: float,
    count: int | None = None,
    rho: float | None = None,
    components: Iterable[int] | None = None,
    baseline: Iterable[int] | None = None,
) -> Components:
    """Decompose `(contact, time)`, less each contact's mean, and apply the user's choice."""
    function = choose(DECOMPOSITIONS, method, "decomposition")
    if sum(option is not None for option in (count, rho, components)) > 1:
        raise InputError("Choose the artefact by one of count, rho and components, not several.")
    if rho is not None and not (isinstance(rho, Real) and 0 < float(rho) < 1):
        raise InputError(f"rho must lie between 0 and 1, not {rho!r}.")
    if rho is not None and not method.endswith("gevd"):
        raise InputError(f"rho needs GEVD's eigenvalues. For {method!r}, give count or components.")
    found = function(values - values.mean(axis=1, keepdims=True), rate)
    size, artefact = len(found.source), found.artefact
    if rho is not None and found.eigenvalues is not None:
        held = np.sqrt(np.cumsum(np.abs(found.eigenvalues)) / np.abs(found.eigenvalues).sum())
        count = max(size - 1 - int(np.argmax(held > rho)), 1)
    if count is not None:
        if not isinstance(count, Integral) or not 1 <= count <= size:
            raise InputError(f"count must be a whole number from 1 to {size}, not {count!r}.")
        artefact = found.suspects[:count]
    if components is not None:
        artefact = _numbers(components, size, "components")
    slow = found.baseline if baseline is None else _numbers(baseline, size, "baseline")
    return replace(found, artefact=artefact, baseline=np.setdiff1d(slow, artefact))


def _numbers(given: Any, size: int, name: str) -> np.ndarray:
    numbers = np.atleast_1d(list(given) if isinstance(given, set) else given)
    whole = numbers.dtype.kind in "iu" and numbers.ndim == 1
    if numbers.size and not (whole and numbers.min() >= 0 and numbers.max() < size):
        raise InputError(f"{name} must list component numbers from 0 to {size - 1}, not {given!r}.")
    return np.unique(numbers).astype(int)


def decompose(epoch: xr.DataArray, method: str = "ssa-gevd", **options: Any) -> xr.Dataset:
    """One epoch `(contact, time)` as `source` (component, time) and `mixing` (contact, component).

    The methods are those of Hofmanis (2013), chapter 2. Sources have unit power and `mixing` is in
    V; the booleans `artefact` and `baseline` (component) say what `separate` would remove, given
    the same options: `count`, `rho` or `components`, and `baseline`. GEVD adds `eigenvalue`.
    "emd", "imd", "mssa" and "memd" add `mode` (component, contact, time) in V, of which source and
    mixing are the first principal component. Means are removed first.

    Flat contacts, contacts with gaps, and NaN padding are left out and come back as NaN. So one
    stimulation of `parts.voltage.where(parts.usable)` gives the components that `separate` used.
    """
    for name in sorted(set(options) - set(OPTIONS)):
        raise InputError(f"decompose has no option {name!r}. {suggestion(name, OPTIONS)}")
    if isinstance(epoch, xr.DataArray):
        epoch = epoch.squeeze([d for d, n in epoch.sizes.items() if n == 1 and d != "contact"])
    if not isinstance(epoch, xr.DataArray) or set(epoch.dims) != {"contact", "time"}:
        raise InputError("Expected one epoch's voltage (contact, time); choose it with .sel(…).")
    values = epoch.transpose("contact", "time").values.astype(float)
    rate = sampling_rate(epoch.to_dataset(name="voltage"))
    times = np.flatnonzero(np.isfinite(values).any(axis=0))
    if len(times) < SHORTEST * rate or np.any(np.diff(times) > 1):
        raise InputError(f"Expected an epoch of {SHORTEST} s or more, with no gap in it.")
    rows = np.flatnonzero(np.isfinite(values[:, times]).all(axis=1))
    rows = rows[np.ptp(values[rows][:, times], axis=1) > 0]
    if not rows.size:
        raise InputError("Every contact of the epoch is flat or has gaps.")
    found = components_of(method, values[np.ix_(rows, times)], rate, **options)
    numbers = np.arange(len(found.source))
    variables: dict[str, Any] = {
        "source": (("component", "time"), found.source),
        "mixing": (("contact", "component"), found.mixing, {"units": "V"}),
    }
    if found.modes is not None:
        variables["mode"] = (("component", "contact", "time"), found.modes, {"units": "V"})
    if found.eigenvalues is not None:
        variables["eigenvalue"] = ("component", found.eigenvalues)
    chosen = {"components": found.artefact.tolist(), "baseline": found.baseline.tolist()}
    result = xr.Dataset(variables, {"component": numbers, "contact": rows, "time": times})
    result = result.reindex(contact=np.arange(len(values)), time=np.arange(values.shape[1]))
    return (
        result.assign(
            artefact=("component", np.isin(numbers, found.artefact)),
            baseline=("component", np.isin(numbers, found.baseline)),
        )
        .assign_coords(epoch.coords)
        .assign_attrs(provenance(method, "V", **chosen), rate=rate)
    )
