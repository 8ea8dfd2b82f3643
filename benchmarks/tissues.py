"""Dice overlap, volume bias, time and memory of `segment`. Arguments choose cases by name."""

import resource
import sys
import warnings
from collections.abc import Iterator

import nibabel as nib
import numpy as np
import xarray as xr
from _common import SHARED, table, timed
from scipy import ndimage
from scipy.cluster.vq import kmeans
from scipy.spatial.transform import Rotation

import seeglab
from seeglab._geometry import grid, make_volume
from seeglab._tissues import CSF, GREY, SCALP, SKULL, WHITE
from seeglab.imaging._labels import ASEG
from seeglab.simulate._anatomy import simulate_head

DATA = SHARED / "data"
CEREBRAL_WHITE = [2, 41, 77, 251, 252, 253, 254, 255]
NOT_CEREBRAL = [7, 8, 16, 28, 46, 47, 60]  # cerebellum, brain stem, ventral diencephalon


def wanted(case: str) -> bool:
    return case in sys.argv[1:] or not sys.argv[1:]


def dice(a: np.ndarray, b: np.ndarray) -> str:
    return f"{2 * (a & b).sum() / (a.sum() + b.sum()):.3f}"


def spoilt(mri: xr.DataArray) -> xr.DataArray:
    """The T1 with a twofold shading and 4 % noise, nodding 25° and turned 10° in its world."""
    data, affine = grid(mri)
    i, j, k = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in data.shape)]
    noise = np.random.default_rng(0).normal(0, 0.04 * np.percentile(data, 90), (2, *data.shape))
    shaded = data * np.exp(0.25 * i + 0.15 * k + 0.1 * j - 0.3 * j**2)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xz", [25, 10], degrees=True).as_matrix()
    return make_volume(np.hypot(shaded + noise[0], noise[1]).astype(np.float32), turn @ affine)


def row(name: str, truth: xr.DataArray, *inputs: object) -> list[str]:
    result, _, cpu = timed(seeglab.segment, *inputs)
    ours, true = result.values, truth.values
    overlaps = [dice(ours == t, true == t) for t in (SCALP, SKULL, CSF, GREY, WHITE)]
    bias = [f"{(ours == t).sum() / (true == t).sum() - 1:+.0%}" for t in (CSF, GREY, WHITE)]
    return [name, *overlaps, " / ".join(bias), f"{result.attrs['score']:.2f}", f"{cpu:.0f}"]


def known_heads() -> Iterator[list[str]]:
    mri = seeglab.read_volume(DATA / "colin27/T1.nii.gz")
    truth = seeglab.read_volume(DATA / "planted/truth/tissues.nii.gz")
    if wanted("t1"):
        yield row("Colin27 T1 (real)", truth, mri)
    if wanted("ct"):
        ct = seeglab.read_volume(DATA / "planted/ct.nii.gz")
        matrix = seeglab.Transform(np.loadtxt(DATA / "planted/truth/ct_to_mri.txt"))
        yield row("with the planted CT (simulated)", truth, mri, ct, matrix)
    if wanted("spoilt"):
        yield row("T1 with simulated shading, noise and tilt", truth, spoilt(mri))
    if wanted("peer"):
        cavity = truth.values >= CSF
        values = mri.values[cavity].astype(float)
        means = np.sort(kmeans(values[::20], np.percentile(values, [5, 40, 85]))[0])
        ours, true = CSF + np.digitize(values, (means[1:] + means[:-1]) / 2), truth.values[cavity]
        overlaps = [dice(ours == t, true == t) for t in (CSF, GREY, WHITE)]
        bias = [f"{(ours == t).sum() / (true == t).sum() - 1:+.0%}" for t in (CSF, GREY, WHITE)]
        yield ["peer: k-means, given the true cavity", "", "", *overlaps, " / ".join(bias), "", ""]
    if wanted("demo"):
        mri, truth = simulate_head()
        yield row("demo T1 (simulated around the template)", truth, mri)


def patient() -> Iterator[list[str]]:
    mri = seeglab.read_volume(DATA / "mne_ecog/T1.mgz")
    aseg = seeglab.read_volume(DATA / "mne_ecog/aseg.mgz").values
    result, _, cpu = timed(seeglab.segment, mri)
    ours, cerebral = result.values, np.isin(aseg, CEREBRAL_WHITE)
    yield ["brain, Dice", dice(ours >= GREY, np.isin(aseg, ASEG[GREY] + ASEG[WHITE]))]
    white = (ours == WHITE) & ~np.isin(aseg, NOT_CEREBRAL)
    yield ["cerebral white, Dice (hindbrain and diencephalon left out)", dice(white, cerebral)]
    yield ["all white, Dice", dice(ours == WHITE, np.isin(aseg, ASEG[WHITE]))]
    header = nib.load(DATA / "mne_ecog/T1.mgz").header
    to_voxels = np.linalg.inv(grid(mri)[1]) @ header.get_vox2ras()
    to_voxels = to_voxels @ np.linalg.inv(header.get_vox2ras_tkr())
    for name, least in ("inner_skull", CSF), ("outer_skull", SKULL), ("outer_skin", SCALP):
        vertices = nib.freesurfer.read_geometry(DATA / f"mne_ecog/{name}.surf")[0]
        inside = ndimage.binary_fill_holes(ours >= least)
        away = ndimage.distance_transform_edt(inside == ndimage.binary_erosion(inside))
        voxels = nib.affines.apply_affine(to_voxels, vertices).T
        gap = np.median(ndimage.map_coordinates(away, voxels, order=1))
        yield [f"median mm from the watershed {name}", f"{gap:.1f}"]
    yield ["score", f"{result.attrs['score']:.2f}"]
    yield ["CPU s", f"{cpu:.0f}"]


def unsuitable() -> Iterator[list[str]]:
    for path in "ct_t2_pair/T2.nii.gz", "ct_t2_pair/ct.nii.gz", "mne_seeg/brain.mgz":
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", seeglab.SeeglabWarning)
                result = seeglab.segment(seeglab.read_volume(DATA / path))
            yield [path, f"accepted, score {result.attrs['score']}"]
        except seeglab.InputError as error:
            yield [path, str(error)]


if __name__ == "__main__":
    tissues = ["scalp", "skull", "csf", "grey", "white"]
    table(["Dice", *tissues, "volume csf / grey / white", "score", "CPU s"], known_heads())
    if wanted("patient"):
        table(["mne_ecog (real), against FreeSurfer", ""], patient())
    if wanted("unsuitable"):
        table(["given as the T1", "outcome"], unsuitable())
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")
