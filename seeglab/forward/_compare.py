"""Head models and source types against a reference, and which of them is good enough."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from seeglab import _data, _geometry, _tissues
from seeglab._errors import InputError, choose
from seeglab._progress import track
from seeglab.forward._candidates import CANDIDATES, Candidates

# The best model of Hofmanis (2013) missed real measurements by an RDM of 8.7 %. An independent
# error of 5 % would make that 10 %.
GOOD_MEDIAN, GOOD_WORST = 0.05, 0.15
SOURCES = ("pair", "dipole", "cylinders")  # the last is the real electrode, and the reference
SOURCE_TRIALS = 4  # stimulations; each source type may need a solve of its own for each
STEPS = ("build", "stimulation", "lead field")


def choose_candidates(
    tissues: xr.DataArray,
    contacts: xr.DataArray,
    stimulations: xr.Dataset | xr.DataArray | None,
    conductivity: Any,
    models: Sequence[str] | Mapping[str, Mapping[str, Any]] | None,
    reference: str,
) -> Candidates:
    """The models that `compare_models` was asked for, and its reference; none is built yet."""
    if not isinstance(models, Mapping):
        names = CANDIDATES if models is None else [models] if isinstance(models, str) else models
        models = {name: choose(CANDIDATES, name, "model") for name in names}
    if reference not in models:
        models = {**models, reference: choose(CANDIDATES, reference, "reference model")}
    return Candidates(tissues, contacts, stimulations, conductivity, models)


def build_all(candidates: Candidates) -> None:
    """Build every model that can be built."""
    for name in track(candidates.models, "Building head models"):
        with suppress(InputError):  # kept in `problems`
            candidates.build(name)


def score_models(candidates: Candidates, reference: str) -> xr.Dataset:
    """`compare_models` without `source_rdm`, for the candidates that have been tried so far."""
    numbers = candidates.build(reference).volts["stimulation"].values
    tried = [name for name in candidates.models if name in candidates.built | candidates.problems]
    built = [name for name in tried if name in candidates.built]
    scores = xr.concat([_score(candidates, name, reference) for name in built], "model")
    scores = scores.assign_coords(model=built).reindex(model=tried, stimulation=numbers)
    scores["contacts"] = scores["contacts"].fillna(0).astype(int)
    scores["problem"] = "model", [candidates.problems.get(name, "") for name in tried]
    # A model that drops contacts is scored without them, and they are its hardest.
    scores["good"] = (
        (scores["rdm"].median("stimulation") <= GOOD_MEDIAN)
        & (scores["rdm"].max("stimulation") <= GOOD_WORST)
        & (scores["contacts"] >= scores["contacts"].sel(model=reference, drop=True))
    )
    keywords = {name: dict(candidates.models[name]) for name in tried}
    scores.attrs = _data.provenance("rdm", "1", reference=reference, models=keywords)
    return scores.assign_attrs(verdict=_verdict(scores, reference))


def score_sources(candidates: Candidates, name: str) -> xr.DataArray:
    """The median RDM `(source, reach)` of simpler sources against two cylinders, in one model."""
    built = candidates.build(name)
    count = built.volts.sizes["stimulation"]
    some = built.volts.isel(
        stimulation=np.unique(np.linspace(0, count - 1, SOURCE_TRIALS, dtype=int))
    )
    *simpler, real = (
        built.model.potentials(some, candidates.conductivity, source=source) for source in SOURCES
    )
    rows = [
        [_rdm(volts, real).median(), _data.rdm(volts, real, built.model.contacts).median()]
        for volts in simpler
    ]
    coords = {"source": list(SOURCES[:-1]), "reach": ["all", "far"]}
    return xr.DataArray(np.array(rows, dtype=float), coords, attrs={"units": "1"})


def error_map(field: xr.DataArray, reference: xr.DataArray, tissues: xr.DataArray) -> xr.DataArray:
    """How far a field's pattern is from a reference's, as a share of it, inside the skull.

    Like the RDM it forgives an offset and a scale. Where the reference is weaker than its median,
    the share is of that median, so the plane of zero potential does not light up.
    """
    exact = _geometry.grid(reference)[0].astype(float)
    volts = _geometry.grid(_geometry.resample(field, reference, order=0, outside=np.nan))[0]
    labels = _geometry.grid(_geometry.resample(tissues, reference, order=0))[0]
    used = np.isfinite(volts) & np.isfinite(exact)
    used &= ~np.isin(labels, (_tissues.AIR, _tissues.SCALP, _tissues.SKULL))
    if not used.any():
        raise InputError("The two fields share no point inside the skull.")
    volts, exact = volts[used], exact[used] - np.median(exact[used])
    size = np.maximum(np.abs(exact), np.median(np.abs(exact)))
    design = np.column_stack([volts, np.ones_like(volts)]) / size[:, None]
    share = np.full(used.shape, np.nan)
    share[used] = np.abs(design @ np.linalg.lstsq(design, exact / size)[0] - exact / size)
    affine, frame = _geometry.grid(reference)[1], reference.attrs.get("frame")
    return _geometry.make_volume(share, affine, frame, units="1")


def _score(candidates: Candidates, name: str, reference: str) -> xr.Dataset:
    built, exact = candidates.build(name), candidates.build(reference)
    contacts, start = exact.model.contacts, time.process_time()
    built.model.potentials(built.volts.isel(stimulation=[0]), candidates.conductivity)
    again = time.process_time() - start
    lead, lead_seconds = candidates.lead_field(name)
    truth = exact.volts.reset_coords(drop=True)
    volts = built.volts.reset_coords(drop=True).reindex_like(truth)
    far = (_data.source_distance(exact.volts, contacts) > _data.NEAR_SOURCE) & volts.notnull()
    directions = _directions(candidates.dipoles)
    dipoles = [
        xr.dot(one.reset_coords(drop=True), directions, dim="axis")
        for one in (lead, candidates.lead_field(reference)[0])
    ]
    scores = {
        "rdm": _data.rdm(exact.volts, volts, contacts).reset_coords(drop=True),
        "magnitude": _norm(volts.where(far)) / _norm(truth.where(far)),
        "dipole_rdm": _rdm(*dipoles).median("point"),
        "seconds": ("step", [built.seconds, again, lead_seconds], {"units": "s"}),
        "contacts": built.volts.sizes["contact"],
    }
    result = xr.Dataset(scores, {"step": list(STEPS)})
    for ratio in ("rdm", "magnitude", "dipole_rdm"):
        result[ratio].attrs = {"units": "1"}
    return result


def _directions(points: np.ndarray) -> xr.DataArray:
    """Away from the points' centre, and across that."""
    radial = points - points.mean(axis=0)
    across = np.cross(radial, np.random.default_rng(0).normal(size=radial.shape))
    coords = {"orientation": ["radial", "tangential"], "axis": _data.AXES}
    return xr.DataArray([radial, across], coords, ("orientation", "point", "axis"))


def _norm(volts: xr.DataArray) -> xr.DataArray:
    norm = ((volts - volts.mean("contact")) ** 2).sum("contact") ** 0.5
    return norm.where(norm > 0)


def _rdm(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    """Over every contact that both have, however near to the source."""
    a, b = a.where(b.notnull()), b.where(a.notnull())
    return _norm(a / _norm(a) - b / _norm(b)).fillna(0).where(_norm(a).notnull())


def _verdict(scores: xr.Dataset, reference: str) -> str:
    others = scores.drop_sel(model=reference).dropna("model", how="all", subset=["rdm"])
    if not others.sizes["model"]:
        return f"No model has been scored against “{reference}”."
    median, worst = others["rdm"].median("stimulation"), others["rdm"].max("stimulation")
    good = others["good"].values
    best = int(good.argmax() if good.any() else median.values.argmin())
    name = others["model"].values[best]
    misses = (
        f"{float(median[best]):.1%} for a typical stimulation and {float(worst[best]):.1%} at worst"
    )
    if good.any():
        return (
            f"“{name}” is the simplest of the {len(good)} compared that is good enough for this "
            f"patient: it differs from “{reference}” by {misses}."
        )
    lost = int(scores["contacts"].sel(model=reference) - others["contacts"][best])
    return (
        f"No model compared is good enough to replace “{reference}” for this patient. The nearest, "
        f"“{name}”, differs from it by {misses}"
        + (f", and leaves out {lost} of the contacts." if lost > 0 else ".")
    )
