"""Separation: coefficients on the planted patient, the cleaned signal on a simulation, speed."""

import numpy as np
import xarray as xr
from _common import SHARED, table, timed
from scipy import signal

import seeglab
from seeglab._data import make_stimulations, rdm
from seeglab.io._tables import read_table
from seeglab.simulate._recording import simulate_recording


def principal_component(signals: xr.Dataset) -> np.ndarray:
    """The peer: the strongest spatial pattern above 100 Hz during each train."""
    high_pass = signal.butter(4, 100, "high", fs=signals.attrs["rate"], output="sos")
    trains = signals["voltage"][0].sel(time=slice(0.5, 3.5)).fillna(0).values
    fast = signal.sosfiltfilt(high_pass, trains)
    return np.linalg.eigh(fast @ fast.transpose(0, 2, 1))[1][..., -1]


def planted() -> None:
    folder = SHARED / "data/planted"
    signals = seeglab.cut_stimulations(seeglab.read_recording(folder / "stimulations.edf"))
    parts, _, cpu = timed(seeglab.separate, signals)
    measured = seeglab.propagation(parts).isel(patient=0)
    found, rows = measured["coefficient"], read_table(folder / "truth/potentials.tsv")
    by_name = {row["name"]: row for row in rows.rows}
    ends = zip(found["anode"].values, found["cathode"].values, strict=True)
    values = [
        [rows.number(by_name[name], f"{a}-{c}".lower()) for name in found["contact"].values]
        for a, c in ends
    ]
    truth = found.copy(data=values).where(found.notnull())
    contacts = seeglab.read_electrodes(folder / "truth/electrodes.tsv")
    peer = found.copy(data=principal_component(signals.where(parts["usable"]))).where(
        truth == truth
    )
    ours, theirs = (100 * rdm(pattern, truth, contacts) for pattern in (found, peer))
    found, truth = found - found.mean("contact"), truth - truth.mean("contact")
    gain = (found * truth).sum("contact") / (truth**2).sum("contact")
    scatter = ((found - gain * truth) / measured["error"]).std()
    table(
        ["planted", "figure"],
        [
            ["RDM, median / worst", f"{ours.median():.2f} / {ours.max():.2f} %"],
            ["the same by high-pass and PCA", f"{theirs.median():.2f} / {theirs.max():.2f} %"],
            ["right signs", f"{int((gain > 0).sum())} of {gain.size}"],
            ["gain, least to greatest", f"{gain.min():.4f} to {gain.max():.4f}"],
            ["actual error over standard error", f"{scatter:.2f}"],
            ["CPU time to separate all", f"{cpu:.1f} s"],
        ],
    )


def session(strength: float, duration: float, rate: float) -> xr.Dataset:
    """128 simulated contacts in a line through a dipole's field."""
    depth = np.arange(128) - 63.5
    pattern = np.where(abs(depth) < 1, np.nan, -strength * np.sign(depth) / depth**2)
    train = {"onset": 3, "duration": duration, "frequency": 50, "anode": "A64", "cathode": "A65"}
    coords = make_stimulations([train]).coords
    volts = xr.DataArray(pattern[None], coords, ("stimulation", "contact"))
    voltage = simulate_recording(
        volts.assign_coords(contact=[f"A{n + 1}" for n in range(128)]), rate=rate
    )
    return seeglab.cut_stimulations(voltage.to_dataset().assign_coords(coords))


def simulated(duration: float, rate: float) -> list[str]:
    signals, brain = session(0.2, duration, rate), session(0, duration, rate)["voltage"]
    parts, _, cpu = timed(seeglab.separate, signals)
    row = [f"{duration + 5:g} s at {rate:g} Hz"]
    for estimate in (signals["voltage"], parts["brain"]):
        miss = (estimate - brain).where(parts["usable"])
        row.append(f"{10 * np.log10((brain**2).mean() / (miss**2).mean()):.1f} dB")
    return [*row, f"{cpu:.2f} s"]


if __name__ == "__main__":
    planted()
    table(
        ["128 simulated contacts", "brain to error, raw", "separated", "CPU time"],
        (simulated(*case) for case in [(5, 512), (95, 512), (5, 2048)]),
    )
