from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seeglab import InputError, SeeglabWarning, _names
from seeglab.io._notes import stimulations_in
from seeglab.io._source import Note


def read(*texts, gap=4.0, **options):
    notes = [Note(gap * n, np.nan, text) for n, text in enumerate(texts)]
    return stimulations_in(notes, Path("day.edf"), **options)


def said(row):
    return row["anode"], row["cathode"], row["current"], row["frequency"]


@pytest.mark.parametrize(
    "text",
    [
        "Stim A'1-A'2 1,5mA 50Hz",
        "stimA'1-A'2 1.5 MA 50 HZ",
        "A'1A'2 1,5mA50Hz",
        "A'1 A'2 1mA5 50Hz",
        "A'1-A'2_1.5mA_50Hz_1000us",
        "STIM_A'1_A'2_1500µA_50Hz",
        "Stim a’01/a’02; I=1,5 mA; f=50 Hz",
        "A'1-2 50Hz,1,5mA",
        "A'1-A'2,1.5mA,50Hz",
        "Stim A1'-A2' 1.5 milliamps 50 hertz",
        "Stim A'1+ A'2- 0.0015 A 50 Hz",
        "Début stimulation entre A'1 et A'2 à 1,5 mA, 50 Hz",
        "Stimulation de A'1 à A'2 : 1,5\u00a0mA 50\u202fHz, arrêt de la parole",
        "Start Stimulation from A'1 to A'2 (1.5 mA, 50 Hz) speech stopped",
        "Stim 3: A'1-A'2 1.5mA 50Hz no afterdischarge on B1-B2",
        "50Hz 1.5mA A'1 - A'2 pas de réponse",
    ],
)
def test_one_stimulation_however_typed(text):
    assert [said(row) for row in read(text)] == [("A'1", "A'2", 1.5e-3, 50)]


@pytest.mark.parametrize(
    "text",
    [
        "Fin stim A1-A2",
        "arrêt de la stimulation A1-A2 1mA",
        "A1-A2 1mA STOP",
        "STIM_OFF A1-A2",
        "post-décharge après stim A1-A2 1mA",
        "no stim A1-A2",
        "Stim A1-A2 1mA annulée",
        "sham stim A1-A2",
        "prestim",
        "pointes A1-A2, il y a 2 a 3 s",
        "SLI stim 10 Hz",
    ],
)
def test_what_is_no_stimulation(text):
    assert read(text) == []


@pytest.mark.parametrize(
    "text", ["Stim A1-A21mA", "Stim A12 1mA", "Stim A1-A2 750mA", "A1-A1 1mA", "Stim A1-2,5mA"]
)
def test_the_unclear_is_reported_by_time_alone(text):
    with pytest.warns(SeeglabWarning, match="notes at 0 s") as caught:
        assert read(text + " Dupont") == []
    assert "Dupont" not in str(caught[0].message)


@pytest.mark.parametrize("end", ["Fin stim", "stop", "Stim end A2-A1", "Arrêt stimulation"])
def test_a_stop_note_gives_the_duration(end):
    assert [row["duration"] for row in read("Stim A1-A2 1mA 50Hz", end, end)] == [4]


def test_a_stop_elsewhere_does_not():
    assert np.isnan(read("Stim A1-A2 1mA", "Stim stop B1-B2")[0]["duration"])


def test_lengths():
    (row,) = read("Stim A1-A2 1mA 50Hz 4000ms 0,5ms alterné")
    assert (row["duration"], row["pulse_width"], row["polarity"]) == (4, 5e-4, "alternating")


def test_single_pulses_are_grouped_and_trains_are_not():
    rows = read(*["A1-A2 3mA"] * 3, *["A1-A2 5mA"] * 3)
    assert [row["pulse_onset"] for row in rows] == [[0, 4, 8], [12, 16, 20]]
    assert len(read(*["A1-A2 3mA 50Hz"] * 3)) == len(read(*["A1-A2 3mA"] * 3, gap=20)) == 3


def test_what_the_user_states():
    assert said(*read("Stim A1-A2 1,5", unit="mA", rate=55)) == ("A1", "A2", 1.5e-3, 55)
    assert said(*read("Stim A1-A2 2mA 50Hz", unit="uA", rate=55)) == ("A1", "A2", 2e-3, 50)
    pattern = r"#(?P<anode>\w+)\*(?P<cathode>\w+)\*(?P<current>[\d,]+)\*(?P<frequency>\d+)"
    assert said(*read("#b03*b04*1,5*50", "eyes open", pattern=pattern)) == ("B3", "B4", 1.5e-3, 50)
    with pytest.warns(SeeglabWarning, match="no note matches"):
        read("eyes open", pattern=pattern)


@pytest.mark.parametrize(
    "options",
    [{"pattern": "("}, {"pattern": "(?P<anode>.)"}, {"unit": "mV"}, {"rate": 0}, {"rate": "x"}],
)
def test_wrong_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(**options)


@given(
    shaft=st.from_regex(r"[A-Z]{1,3}'?", fullmatch=True).filter(
        lambda s: s.strip("'") not in ("EEG", "POL")
    ),
    number=st.integers(1, 17),
    spell=st.sampled_from(["{}{}", "{}{:02d}", "{} {}"]),
    prime=st.sampled_from("'’′´"),
    link=st.sampled_from(["-", " - ", "–", "/", " to ", " "]),
    tenths=st.integers(1, 150),
    mark=st.sampled_from(".,"),
    gap=st.sampled_from(["", " "]),
    order=st.permutations(range(3)),
    case=st.sampled_from([str, str.lower, str.upper]),
)
def test_any_note_reads_back(shaft, number, spell, prime, link, tenths, mark, gap, order, case):
    ends = [spell.format(shaft.replace("'", prime), n) for n in (number, number + 1)]
    parts = [link.join(ends), f"{tenths / 10}{gap}mA".replace(".", mark), f"55{gap}Hz"]
    (row,) = read(case("Stim " + " ".join(parts[n] for n in order)))
    assert said(row) == (
        f"{shaft}{number}",
        f"{shaft}{number + 1}",
        pytest.approx(tenths / 1e4),
        55,
    )
    assert [_names.canonical(case(end)) for end in ends] == [row["anode"], row["cathode"]]


@pytest.mark.filterwarnings("ignore::seeglab.SeeglabWarning")
@given(st.lists(st.sampled_from([*"AB'12 -,._/", "stim", "mA", "Hz", "fin", "A1-A2", "²"])))
def test_any_text_gives_a_possible_stimulation_or_none(pieces):
    for row in read("".join(pieces), unit="mA"):
        assert row["anode"] != row["cathode"]
        assert not row["current"] > 0.05
