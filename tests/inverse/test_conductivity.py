import numpy as np
import pytest

from seeglab import InputError, SeeglabWarning, _data, _geometry, fit_conductivity, head_model

TRUTH = {"csf": 1.3, "grey": 0.33, "white": 0.2}


@pytest.fixture(scope="module")
def head():
    """A model, and potentials from a finer one."""
    radius = np.linalg.norm(np.indices((32, 32, 32)) * 2.0 - 31, axis=0)
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -31
    tissues = _geometry.make_volume(
        np.select([radius < r for r in (14, 24, 30)], [5, 4, 3]), affine
    )
    directions = np.array([[1, 0.1, 0.2], [-0.2, 1, 0.1], [0.1, -0.2, 1], [-0.6, -0.6, -0.5]])
    places = [way * (4.3 + 3.5 * n) for way in directions for n in range(6)]
    contacts = _data.make_contacts([f"{s}{n}" for s in "ABCD" for n in range(1, 7)], places)
    stimulations = _data.make_stimulations(
        {"anode": f"{s}{n}", "cathode": f"{s}{n + 1}", "current": 1e-3}
        for s in "ABCD"
        for n in (1, 5)
    )
    volts = head_model(tissues, contacts, spacing=1.5).potentials(stimulations, TRUTH)
    return head_model(tissues, contacts), volts


def test_ratios_survive_gain_reference_sign_and_a_bad_contact(head):
    model, volts = head
    measured = 0.4 * volts + 0.01 * volts["stimulation"]
    measured.loc[{"contact": "B4"}] += 0.05
    measured[2] *= -1
    with pytest.warns(SeeglabWarning) as said:
        fit = fit_conductivity(model, measured.expand_dims(patient=["p"]))
    assert any("B4" in str(warning.message) for warning in said)
    np.testing.assert_allclose(fit["conductivity"], list(TRUTH.values()), rtol=0.08)
    np.testing.assert_allclose(fit["gain"], 0.4, rtol=0.05)
    assert np.flatnonzero(fit["flipped"]).tolist() == [2]
    assert fit["fixed"].values.tolist() == [False, True, False]
    assert (fit["lower"] < fit["upper"]).values.tolist() == [True, False, True]


def test_bipolar_channels_fit_with_another_tissue_fixed(head):
    model, volts = head
    first, second = ([f"{s}{n + k}" for s in "ABCD" for n in range(1, 6)] for k in (0, 1))
    bipolar = volts.sel(contact=first) - volts.sel(contact=second).values
    bipolar["contact"] = [f"{a}-{b}" for a, b in zip(first, second, strict=True)]
    fit = fit_conductivity(model, bipolar, fixed={"white": 0.2})
    np.testing.assert_allclose(fit["conductivity"], list(TRUTH.values()), rtol=0.1)
    assert fit["rdm"].median() < fit["rdm_literature"].median()


def test_shuffled_contacts_give_no_confident_answer(head):
    model, volts = head
    shuffled = volts.assign_coords(
        contact=np.random.default_rng(0).permutation(volts["contact"].values.tolist())
    )
    with pytest.warns(SeeglabWarning) as said:
        fit_conductivity(model, shuffled)
    assert any("fits poorly" in str(warning.message) for warning in said)


def test_too_little_is_refused(head):
    model, volts = head
    for little in (volts[:2], volts[:, :6], volts * 0):
        with pytest.raises(InputError, match="Too little data"):
            fit_conductivity(model, little)
    with pytest.raises(InputError, match="only ratios"):
        fit_conductivity(model, volts, fixed={})


def test_gains_follow_the_sampling_rate_and_a_doubtful_scale_has_its_own(head):
    model, volts = head
    gains = np.array([0.4, 0.4, 0.4, 0.6, 0.9, 0.9, 0.9, 0.9])
    measured = (volts * gains[:, None]).assign_coords(
        rate=("stimulation", [512.0] * 4 + [2048.0] * 4),
        scale_error=("stimulation", [0, 0, 0, 0.2, 0, 0, 0, 0]),
    )
    np.testing.assert_allclose(fit_conductivity(model, measured)["gain"], gains, rtol=0.05)
