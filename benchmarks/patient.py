"""A whole patient through `seeglab run`, from raw files: a real MRI with planted answers."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _common import SHARED, table, timed

import seeglab

PLANTED = SHARED / "data" / "planted"
FILES = {
    "mri": SHARED / "data" / "colin27" / "T1.nii.gz",
    "ct": PLANTED / "ct.nii.gz",
    "plan": PLANTED / "plan.tsv",
    "recordings": PLANTED / "stimulations.edf",
}


def run(catalog: Path) -> float:
    """The wall time of `seeglab run`, in s."""
    command = [Path(sys.executable).with_name("seeglab"), "run", catalog]
    return timed(subprocess.run, command, check=True, stdout=sys.stderr)[1]


def main(folder: Path) -> None:
    catalog = folder / "data_catalog.yaml"
    inputs = {key: str(path.absolute()) for key, path in FILES.items()}
    catalog.write_text(json.dumps({"patients": {"planted": inputs | {"simulated": True}}}))
    first, again = run(catalog), run(catalog)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20

    patient = seeglab.open_study(catalog)["planted"]
    truth = seeglab.read_electrodes(PLANTED / "truth" / "electrodes.tsv")
    error = np.sqrt(((patient.contacts - truth) ** 2).sum("axis"))
    found = f"{error.size} of {len(truth)}, and {len(patient.contacts) - error.size} others"
    rows = [
        ("Contacts named as in the truth", found),
        ("Their mean / worst error", f"{error.mean():.2f} / {error.max():.2f} mm"),
    ]
    planted = pd.read_csv(PLANTED / "truth" / "conductivity.tsv", sep="\t", index_col=0).squeeze()
    grey = float(patient.fit["conductivity"].sel(tissue="grey"))
    for tissue in ("white", "csf"):
        fit, true = patient.fit.sel(tissue=tissue), planted[tissue] / planted["grey"]
        value, low, high = (float(fit[name]) / grey for name in ("conductivity", "lower", "upper"))
        found = f"{value:.3g} ({low:.3g} to {high:.3g}), {value / true - 1:+.1%}"
        rows.append((f"{tissue}/grey; planted {true:.3g}", found))
    rows.append(("Wall time, peak memory", f"{first:.0f} s, {peak:.1f} GB"))
    rows.append(("A rerun with nothing changed", f"{again:.1f} s"))
    table(["", "Measured"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
