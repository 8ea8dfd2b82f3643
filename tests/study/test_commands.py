"""`seeglab check` and `seeglab run`, as a user meets them."""

import shutil

import nibabel as nib
import pandas as pd
import pytest
from small_patient import PLANTED

import seeglab
from seeglab.cli import main


@pytest.fixture
def catalog(small_catalog, tmp_path):
    """A copy of the small study, in another place."""
    return shutil.copytree(small_catalog.parent, tmp_path / "moved") / small_catalog.name


def redone(catalog, capsys):
    capsys.readouterr()
    assert main(["run", str(catalog)]) == 0
    lines = capsys.readouterr().out.splitlines()
    return [line.split(":")[0].strip() for line in lines if line.endswith(": working")]


def test_a_run_writes_the_plain_files(small_catalog):
    folder = small_catalog.parent / "results" / "sphere"
    fitted = pd.read_csv(folder / "conductivity.tsv", sep="\t", index_col="tissue")
    for tissue, value in PLANTED.items():
        assert fitted.loc[tissue, "conductivity"] == pytest.approx(value, rel=0.1)
    assert len(pd.read_csv(folder / "electrodes.tsv", sep="\t")) == 32
    assert nib.load(folder / "tissues.nii.gz").get_fdata().max() == 5
    report = (folder / "report.html").read_text()
    assert "simulated data" in report
    assert "<th>Planted</th>" in report
    assert report.count("<img") == len(list((folder / "figures").iterdir())) > 3


def test_a_study_gives_signals_that_add_up(small_catalog):
    study = seeglab.open_study(small_catalog)
    one = study.signals.sel(patient="sphere", stimulation=2, contact="B'3").compute()
    assert float(abs(one.brain + one.artefact + one.baseline - one.voltage).max()) < 1e-8
    assert float(one.artefact.std()) > 0
    assert study["sphere"].ct_to_mri is None
    assert "no `ct`" in study["sphere"].why_missing("ct_to_mri")


def test_a_rerun_redoes_only_what_changed(catalog, capsys):
    assert redone(catalog, capsys) == []
    (catalog.parent / "events.tsv").write_text(
        "onset\telectrical_stimulation_site\telectrical_stimulation_current\n"
        "1\tA1-A2\t0.001\n9\tZ1-Z2\t0.001\n"
    )
    with catalog.open("a") as text:
        text.write("    events: events.tsv\n")
        text.write("settings: {fit_conductivity: {fixed: {grey: 0.66}}}\n")
    assert redone(catalog, capsys) == ["fit", "self-check", "prediction"]
    patient = seeglab.open_study(catalog)["sphere"]
    assert patient.fit["conductivity"].sel(tissue="white") == pytest.approx(0.4, rel=0.1)
    assert patient.predicted["anode"].values.tolist() == ["A1"]
    assert "Z1" in (catalog.parent / "results" / "sphere" / "report.html").read_text()


def truncate(path):
    path.write_bytes(path.read_bytes()[:2000])


def rewrite(catalog, old, new):
    catalog.write_text(catalog.read_text().replace(old, new))


@pytest.mark.parametrize("command", ["check", "run"])
@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda c: (c.parent / "day1.edf").unlink(), "day1.edf: no such file"),
        (lambda c: truncate(c.parent / "tissues.nii.gz"), "tissues.nii.gz: the file is truncated"),
        (lambda c: rewrite(c, "electrodes:", "electrods:"), "Did you mean 'electrodes'"),
        (lambda c: rewrite(c, "patients:", "settings: {separate: {metod: x}}\npatients:"), "metod"),
        (lambda c: c.unlink(), "data_catalog.yaml: no such file"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written(catalog, capsys, command, damage, named):
    shutil.rmtree(catalog.parent / "results")
    damage(catalog)
    assert main([command, str(catalog)]) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert named in message
    assert not (catalog.parent / "results").exists()


def test_a_recording_with_no_stimulation_says_so(shared, tmp_path, capsys):
    recording = shared / "data" / "seeg" / "sample_seeg.edf"
    (tmp_path / "c.yaml").write_text(f"patients: {{p: {{recordings: ['{recording}']}}}}")
    assert main(["run", str(tmp_path / "c.yaml")]) == 0
    assert "sample_seeg.edf holds no stimulation" in capsys.readouterr().out
