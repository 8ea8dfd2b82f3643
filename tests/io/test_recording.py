import pickle
import tracemalloc

import edfio
import numpy as np
import pytest
import xarray as xr

from seeglab import InputError, SeeglabWarning, cut_stimulations, read_recording, read_stimulations
from seeglab.io._edf import write_edf
from seeglab.io._notes import stimulations_in
from seeglab.io._source import Note

NOTE = (2.5, 1.0, "Stim A'1-A'2 1.0 mA 50 Hz")
HEADER = "onset\tduration\telectrical_stimulation_site\telectrical_stimulation_current\n"


def written(path, notes=(NOTE,), seconds=6, rate=256):
    voltage = xr.DataArray(
        np.random.default_rng(0).normal(0, 1e-4, (3, seconds * rate)),
        coords={"contact": ["A'1", "A'2", "A1"], "time": np.arange(seconds * rate) / rate},
        attrs={"saturation": 3e-3},
    )
    write_edf(path, voltage, notes)
    return voltage


@pytest.fixture
def path(tmp_path):
    return tmp_path / "session.edf"


def test_round_trip(path):
    voltage = written(path)
    recording = pickle.loads(pickle.dumps(read_recording(path)))
    for pick in (
        {"time": slice(1.001, 2)},
        {"contact": ["A1", "A'1"], "time": slice(-1, 99, 7)},
        {"contact": "A'2", "time": 1.5},
        {"time": [3.0, 0.5]},
    ):
        np.testing.assert_allclose(recording.voltage.sel(pick), voltage.sel(pick), atol=1e-7)
    np.testing.assert_allclose(recording.upper_limit, 3e-3)
    one = recording.sel(stimulation=1)
    assert (one.anode, one.cathode, one.onset, one.current) == ("A'1", "A'2", 2.5, 1e-3)


def test_memory_does_not_grow_with_length(path):
    written(path, seconds=1000, rate=2048)
    read_recording(path)
    tracemalloc.start()
    cut_stimulations(read_recording(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 8


@pytest.mark.parametrize("keep", [0, 100, 700, -1, -5000])
def test_a_file_cut_short_is_refused(path, keep):
    written(path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=r"session\.edf.*cut short"):
        read_recording(path)


def test_a_gap_does_not_shift_later_stimulations(path):
    voltage = written(path, [(4.5, 1.0, NOTE[2])])
    raw = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+4.5\x15", b"+7.5\x15")
    for second in (5, 4, 3):
        raw = raw.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 3))
    path.write_bytes(raw)
    epoch = cut_stimulations(read_recording(path), before=2, after=0).voltage[0, 0]
    np.testing.assert_allclose(epoch[:, 128:], voltage[:, 768:1408], atol=1e-7)
    assert epoch[:, :128].isnull().all()


def test_latin1_notes(path):
    written(path, [(1, 1, "Stim A'1-A'2 500 uA")])
    path.write_bytes(path.read_bytes().replace(b"500 uA", b"500 \xb5A"))
    assert read_recording(path).current.item() == 5e-4


def test_mixed_channels(path):
    def channel(label, rate=256, unit="uV"):
        data = np.linspace(0, 1, rate)
        return edfio.EdfSignal(data, rate, label=label, physical_dimension=unit)

    labels = ("POL b01", "ECG1", "POL DC01", "MKR1+")
    signals = [*map(channel, labels), channel("EEG B2-Ref", unit="mV"), channel("B3", rate=128)]
    edfio.Edf(signals).write(path)
    with pytest.warns(SeeglabWarning, match="B3, which are not sampled at 256"):
        recording = read_recording(path)
    assert list(recording.contact.values) == ["B1", "B2"]
    np.testing.assert_allclose(recording.voltage[:, -1], [1e-6, 1e-3], rtol=1e-4)
    edfio.Edf([channel("B1-B2")]).write(path)
    assert read_recording(path).contact.item() == "B1-B2"


def test_an_unknown_contact_is_left_out(path):
    written(path, [(1, 1, "Stim Z1-Z2 1 mA"), NOTE])
    with pytest.warns(SeeglabWarning, match="no contact Z1"):
        assert read_recording(path).onset.values.tolist() == [2.5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Stim A'2-A'3 1.0 mA 50 Hz", ("A'2", "A'3", 1e-3, 50)),
        ("STIM a’02 – a’03 1,5mA 55Hz", ("A'2", "A'3", 1.5e-3, 55)),
        ("Stimulation: LACN 1-LACN 2, 43.2 Hz, 750 µA", ("LACN1", "LACN2", 7.5e-4, 43.2)),
        ("B10-11 2mA 50Hz 500us", ("B10", "B11", 2e-3, 50)),
        ("Stim A1-A2 1 mA 50 Hz", ("A1", "A2", 1e-3, 50)),
        ("Stim stop A1-A2", None),
        ("spikes on A1-A2", None),
        ("photic stim 10 Hz", None),
    ],
)
def test_notes(path, text, expected):
    rows = stimulations_in([Note(1, 2, text)], path)
    found = [(row["anode"], row["cathode"], row["current"], row["frequency"]) for row in rows]
    assert found == ([expected] if expected else [])


def test_events_override_notes(path, tmp_path):
    written(path)
    table = tmp_path / "events.tsv"
    table.write_text(HEADER + "4\t1\tA'2-A'1\t2 mA\n2\t0\tn/a\tn/a\n1\t0\ta'1-a'2\t0.001\n")
    recording = read_recording(path, events=table)
    assert recording.anode.values.tolist() == ["A'1", "A'2"]
    np.testing.assert_equal(recording.current.values, [1e-3, 2e-3])
    np.testing.assert_equal(recording.duration.values, [np.nan, 1])


@pytest.mark.parametrize(
    ("row", "cause"),
    [("1\t1\tA1-A2\t1.5", "impossible"), ("1\t1\tA1\t1 mA", "two"), ("1\t-1\tA1-A2\t", "negative")],
)
def test_bad_events(tmp_path, row, cause):
    (tmp_path / "events.tsv").write_text(HEADER + row)
    with pytest.raises(InputError, match=f"line 2.*{cause}"):
        read_stimulations(tmp_path / "events.tsv")


def test_real_seeg_agrees_with_edfio(shared):
    path = shared / "data/seeg/sample_seeg.edf"
    recording = read_recording(path)
    assert (recording.sizes["contact"], recording.sizes["stimulation"]) == (88, 0)
    expected = edfio.read_edf(path).get_signal("X'3").data * 1e-6
    np.testing.assert_allclose(recording.voltage.sel(contact="X'3"), expected, atol=1e-9)
    with pytest.raises(InputError, match="no stimulation"):
        cut_stimulations(recording)
