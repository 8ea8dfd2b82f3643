from pathlib import Path

import pytest

from seeglab import InputError
from seeglab.io._catalog import Catalog


def catalog(folder, text):
    (folder / "c.yaml").write_text(text)
    return Catalog(folder / "c.yaml")


def test_the_example_is_well_formed():
    example = Catalog(Path(__file__).parents[2])
    assert example.patients["demo"].simulated
    assert example.settings("demo")["fit_conductivity"] == {"fixed": {"grey": 0.33}}


def test_paths_are_relative_to_the_catalog_and_names_stay_text(tmp_path):
    text = "patients:\n  007:\n    MRI: scans\\T1.nii\n    recordings: {path: a.edf, events: e.tsv}"
    patient = catalog(tmp_path, text).patients["007"]
    assert patient.mri.path == tmp_path / "scans" / "T1.nii"
    assert patient.recordings[0].events.path == tmp_path / "e.tsv"


def test_a_patient_s_settings_override_the_catalog_s(tmp_path):
    opened = catalog(
        tmp_path,
        "settings: {head_model: {method: fem, spacing: 2e0}, register: {a: 1}}\n"
        "patients:\n  a: {settings: {register: {b: 2}}}\n"
        "  b: {settings: {head_model: {method: sphere}}}",
    )
    assert opened.settings("a")["head_model"] == {"method": "fem", "spacing": 2.0}
    assert opened.settings("a")["register"] == {"a": 1, "b": 2}
    assert opened.settings("b")["head_model"] == {"method": "sphere"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "patients"),
        ("patients:\n  p:\n    recording: a.edf", "line 3: patients.p.recording.*'recordings'"),
        ("patients:\n  p:\n    ct: {path: a, fram: b}", "line 3.*Did you mean 'frame'"),
        ("settings: {fit: {}}\npatients: {p: }", "line 1: settings.fit: unknown key"),
        ("patients:\n  p: {}\n  p: {}", "line 3: 'p' appears twice"),
        ("patients:\n\tp: {}", "line 2: not valid YAML"),
        ("patients: !!python/object/apply:os.getcwd []", "tags"),
        ("patients: &loop {p: *loop}", "levels"),
        ("version: 2\npatients: {p: }", "upgrade seeglab"),
        ("patients: {../p: }", "cannot name"),
        ("patients: {p: , P: }", "share a results folder"),
        ("results: .\npatients: {p: {electrodes: p/electrodes.tsv}}", "a run rewrites"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        catalog(tmp_path, text)
