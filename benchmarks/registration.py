"""How well, how surely and how fast `register` works. Usage: registration.py [planted poses]"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from _common import SHARED, table, timed
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import seeglab
from seeglab._geometry import grid, make_volume

ANGLE, SHIFT = 30.0, 100.0  # degrees and mm from alignment, about and along random directions
REAL_POSES = 5
HEADER = ["case", "runs", "mean error, mm", "worst run, mm", "score", "verdict", "CPU, s"]

Run = tuple[float, float, str, float]  # error, score, verdict, CPU time


def posed(ct: xr.DataArray, truth: np.ndarray, seed: int) -> tuple[xr.DataArray, np.ndarray]:
    """The CT with a header that puts it ANGLE and SHIFT off, and the matrix that leads back."""
    data, affine = grid(ct)
    axis, way = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3)))
    turn = Rotation.from_rotvec(ANGLE * axis, degrees=True).as_matrix()
    centre = apply_affine(truth @ affine, np.array(data.shape) / 2)
    pose = from_matvec(turn, centre - turn @ centre + SHIFT * way)
    return make_volume(data, pose @ truth @ affine), np.linalg.inv(pose)


def run(ct: xr.DataArray, truth: np.ndarray | None, mri: xr.DataArray, points: np.ndarray) -> Run:
    """Register once; the error is the mean over `points`, which are in the MRI's world."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found, _, cpu = timed(seeglab.register, ct, mri)
        except seeglab.InputError:
            return np.nan, np.nan, "refused", np.nan
    error = np.nan
    if truth is not None:
        moved = apply_affine(found.matrix @ np.linalg.inv(truth), points)
        error = np.linalg.norm(moved - points, axis=1).mean()
    doubted = any(issubclass(warning.category, seeglab.SeeglabWarning) for warning in caught)
    return error, found.attrs["score"], "warned" if doubted else "accepted", cpu


def row(case: str, *runs: Run) -> list[object]:
    errors, scores, verdicts, cpus = zip(*runs, strict=True)
    figures = [f"{x:.2f}" for x in (np.mean(errors), np.max(errors), np.min(scores))]
    cells = [*figures, ", ".join(sorted(set(verdicts))), f"{np.max(cpus):.0f}"]
    return [case, len(runs), *(cell.replace("nan", "–") for cell in cells)]


def rows(poses: int) -> Iterator[list[object]]:
    data = SHARED / "data"
    ct, t1, real_ct, t2 = (
        seeglab.read_volume(data / f"{name}.nii.gz")
        for name in ("planted/ct", "colin27/T1", "ct_t2_pair/ct", "ct_t2_pair/T2")
    )
    truth = np.loadtxt(data / "planted/truth/ct_to_mri.txt")
    contacts = seeglab.read_electrodes(data / "planted/truth/electrodes.tsv").values
    off = f"{ANGLE:g}° and {SHIFT:g} mm off"

    runs = [run(*posed(ct, truth, seed), t1, contacts) for seed in range(poses)]
    yield row(f"planted, {off}", *runs)
    top = ct.isel(k=slice(ct.sizes["k"] // 2, None))
    yield row(f"planted, upper half only, {off}", run(*posed(top, truth, 99), t1, contacts))
    yield row("planted, as given", run(ct, truth, t1, contacts))
    yield row("real CT to another person's T1", run(real_ct, None, t1, contacts))
    for name, image, mri in (("planted", ct, t1), ("real", real_ct, t2)):
        mirrored = make_volume(image.values[::-1], image.attrs["affine"])
        yield row(f"{name} CT, mirrored", run(mirrored, None, mri, contacts))

    # The real pair has no reference, so its runs are compared with the one from the files' pose.
    first = seeglab.register(real_ct, t2).matrix
    values, affine = grid(t2)
    head = apply_affine(affine, np.argwhere(values > values.mean())[::50])
    runs = [run(*posed(real_ct, first, seed), t2, head) for seed in range(REAL_POSES)]
    yield row(f"real CT to T2, {off}", *runs)


if __name__ == "__main__":
    table(HEADER, rows(int(sys.argv[1]) if len(sys.argv) > 1 else 3))
