"""Accuracy and speed of the head model, and the conductivities it fits on true labels.

Name parts to run only those: accuracy, fit, speed, peer.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyamg
import skfem
import xarray as xr
from _common import SHARED, table, timed
from scipy import sparse
from skfem.models.poisson import laplace

import seeglab
from seeglab import _data, _geometry, _tissues

SPHERES, PLANTED = SHARED / "reference/sphere", SHARED / "data/planted/truth"
PEER_SOURCES = 4  # solved by the peer; its time for the rest is extrapolated


def load(head: str) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray, dict[str, float]]:
    """Tissues, contacts, reference potentials and the conductivities they were made with."""
    if head == "planted":
        folder, labels, values = PLANTED, "tissues.nii.gz", "potentials.tsv"
        sigma = pd.read_csv(folder / "conductivity.tsv", sep="\t", index_col=0).squeeze().to_dict()
    else:
        folder, labels, values = SPHERES, f"{head}.nii.gz", f"{head}.tsv"
        sigma = _tissues.LITERATURE | ({"scalp": 0.33} if head == "three-shells" else {})
    stimulations = seeglab.read_stimulations(folder / "events.tsv")
    pairs = zip(stimulations["anode"].values, stimulations["cathode"].values, strict=True)
    exact = pd.read_csv(folder / values, sep="\t", index_col=0)[["-".join(p) for p in pairs]]
    volts = xr.DataArray(exact.values.T, stimulations.coords, ("stimulation", "contact"))
    return (
        seeglab.read_volume(folder / labels),
        seeglab.read_electrodes(folder / "electrodes.tsv"),
        volts.assign_coords(contact=exact.index.to_numpy(str)),
        sigma,
    )


def accuracy() -> Iterator[list[Any]]:
    for head in ("three-shells", "five-shells", "planted"):
        tissues, contacts, exact, sigma = load(head)
        model = seeglab.head_model(tissues, contacts)
        volts = model.potentials(exact, sigma)
        rdm = _data.rdm(volts, exact, contacts)
        far = _data.source_distance(exact, contacts) > _data.NEAR_SOURCE
        mag = volts.where(far).std("contact") / exact.where(far).std("contact")
        figures = rdm.median(), rdm.max(), abs(mag - 1).median(), abs(mag - 1).max()
        yield [head, model.unknowns, *(f"{float(figure):.2%}" for figure in figures)]


def fit() -> Iterator[list[Any]]:
    for head in ("five-shells", "planted"):
        tissues, contacts, exact, sigma = load(head)
        found, _, cpu = timed(
            seeglab.fit_conductivity, seeglab.head_model(tissues, contacts), exact
        )
        for tissue in ("csf", "white"):
            row = found.sel(tissue=tissue)
            value, lower, upper = (float(row[name]) for name in ("conductivity", "lower", "upper"))
            estimate = f"{value:.3f} ({lower:.3f} to {upper:.3f})"
            yield [
                head,
                tissue,
                sigma[tissue],
                estimate,
                f"{value / sigma[tissue] - 1:+.1%}",
                f"{cpu:.0f}",
            ]


def speed() -> Iterator[list[Any]]:
    tissues, contacts, exact, _ = load("five-shells")
    points = np.random.default_rng(0).uniform(-40, 40, (10_000, 3))
    model, *times = timed(seeglab.head_model, tissues, contacts)
    for step, (wall, cpu) in {
        "lattice and matrices": times,
        "fields of all 132 contacts": timed(model.lead_field, points[:1])[1:],
        "then 31 stimulations": timed(model.potentials, exact)[1:],
        "then a lead field of 10,000 points": timed(model.lead_field, points)[1:],
    }.items():
        yield [step, f"{wall:.3f}", f"{cpu:.3f}"]


def peer() -> Iterator[list[Any]]:
    """Plain scikit-fem on a uniform 2 mm lattice, and `pyamg.solve` for one contact at a time."""
    tissues, contacts, _, sigma = load("five-shells")

    def assemble() -> Any:
        mesh = skfem.MeshHex.init_tensor(*[np.arange(-92.0, 93, 2)] * 3)
        labels = _geometry.sample(tissues, mesh.p[:, mesh.t].mean(axis=1).T + 0.01, order=0)
        mesh = mesh.restrict(np.flatnonzero(labels))
        labels, element = labels[labels > 0], skfem.ElementHex1()
        matrix = sum(
            sigma[_tissues.LABELS[label]]
            * laplace.assemble(
                skfem.Basis(mesh, element, intorder=2, elements=np.flatnonzero(labels == label))
            )
            for label in np.unique(labels).tolist()
        )
        return mesh.p.T, sparse.csr_matrix(matrix[1:, 1:])

    (nodes, matrix), wall, cpu = timed(assemble)
    solver = None
    for index, position in enumerate(contacts.values[: PEER_SOURCES + 1]):
        source = np.zeros(len(nodes))
        source[np.linalg.norm(nodes - position, axis=1).argmin()] = 1
        (_, solver), once, once_cpu = timed(
            pyamg.solve, matrix, source[1:], verb=False, existing_solver=solver, return_solver=True
        )
        stands_for = (len(contacts) - 1) / PEER_SOURCES if index else 1
        wall, cpu = wall + stands_for * once, cpu + stands_for * once_cpu
    yield [f"scikit-fem and pyamg.solve, from {PEER_SOURCES} sources", f"{wall:.0f}", f"{cpu:.0f}"]


PARTS = {
    accuracy: [
        "head",
        "unknowns",
        "median RDM",
        "worst RDM",
        "median MAG error",
        "worst MAG error",
    ],
    fit: ["head", "tissue", "true, S/m", "fitted (95 % interval)", "error", "CPU, s"],
    speed: ["step", "wall, s", "CPU, s"],
    peer: ["peer", "wall, s", "CPU, s"],
}

if __name__ == "__main__":
    for part, header in PARTS.items():
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table(header, part())
