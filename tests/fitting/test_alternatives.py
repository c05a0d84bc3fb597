"""Each source of a log's alternatives, and each way in which one may differ, on a log where it counts."""

import numpy as np
import pytest
from logged import logged

import sa_control as sa
from sa_control.control.fitting import alternatives
from sa_control.control.fitting.criterion import FitCriterion

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")


def one_step(rows, at=20):
    return 10.0 * (np.arange(rows) > at)


def estimate_of(log):
    return sa.fit_plant(log, 1, 2)._findings.estimate


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("later", ([1], [30, 1], 7)),
        ("stronger", ([1.3], [30, 1], 5)),
        ("slower", ([1], [240, 38, 1], 0.25)),
        ("weaker", ([0.7], [30, 1], 5)),
    ],
)
def test_a_model_that_is_in_doubt_becomes_the_alternative_of_its_own_way(name, plant):
    clean, other = (estimate_of(logged(*each, noise=1e-3)) for each in (([1], [30, 1], 5), plant))
    found = alternatives.alternatives_of(clean._replace(doubts=[other.model])).models
    assert list(found) == [name] and found[name] is other.model


@pytest.mark.parametrize("seed", range(3))
def test_the_alternatives_of_a_noisy_step_lie_on_both_sides_of_the_true_gain_and_lag_more(seed):
    estimate = estimate_of(logged([1], [30, 1], 5, one_step(200), noise=1, seed=seed))
    at = 0.2j  # about the loop's crossover
    models = [estimate.model, *alternatives.alternatives_of(estimate).models.values()]
    found = np.array(
        [np.polyval(each.num, at) / np.polyval(each.den, at) * np.exp(-at * each.dead_time) for each in models]
    )
    errors = np.log(found * (30 * at + 1) * np.exp(5 * at))
    assert errors.real.min() < -0.05 and errors.real.max() > 0.05 and errors.imag.min() < -0.05


def test_a_drift_that_is_not_proved_leaves_a_model_in_doubt():
    estimate = estimate_of(logged([1], [40, 1], 4, one_step(200), noise=0.1, upset=0.01 * np.arange(200)))
    assert not estimate.objective.assumptions.drifts
    assert min(abs(each.gain - 1) for each in estimate.doubts) < 0.03 < abs(estimate.model.gain - 1)


def test_other_structures_that_fit_alike_are_alternatives(monkeypatch):
    estimate = estimate_of(logged([1], [200, 30, 1], 3, 10 * np.sin(np.arange(300) / 25), noise=0.3))
    spread = alternatives.alternatives_of(estimate._replace(plain_fits=[])).spread
    monkeypatch.setattr(alternatives, "_fit_alike", lambda _: [])
    assert spread > alternatives.alternatives_of(estimate).spread + 0.02


def test_a_simpler_structure_that_the_plain_errors_allow_is_a_alternative():
    estimate = estimate_of(logged([1], [300, 40, 1], 3, noise=0.5)[60:])
    assert (
        alternatives.alternatives_of(estimate).spread
        > alternatives.alternatives_of(estimate._replace(plain_fits=[])).spread + 0.05
    )


def test_a_second_lag_that_the_noise_hides_is_pushed_too():
    estimate = estimate_of(logged([1], [200, 1], 3, one_step(80), noise=0.1, seed=2))
    assert len(estimate.model.den) == 2 and len(alternatives.alternatives_of(estimate).models["weaker"].den) == 3


def test_a_guess_about_the_first_state_is_no_evidence_against_a_alternative(monkeypatch):
    estimate = estimate_of(logged([1], [300, 40, 1], 3, noise=0.5, seed=1)[60:])
    spread = alternatives.alternatives_of(estimate).spread
    monkeypatch.setattr(FitCriterion, "with_a_free_start", lambda self: self)
    assert spread > alternatives.alternatives_of(estimate).spread + 0.05


def test_a_lag_that_a_sine_cannot_tell_from_dead_time_is_not_relied_on():
    clean, other = (estimate_of(logged(*each, noise=1e-3)) for each in (([1], [3, 1], 38), ([1], [0.5, 1], 40.5)))
    found = alternatives.alternatives_of(clean._replace(doubts=[other.model]))
    assert found.models == {"quicker": other.model} and found.spread < 0.07


def test_a_model_that_swings_where_nothing_was_stored_is_no_alternative():
    log = logged([1], [12, 1], 30, noise=0.02)
    is_stored = log.iloc[:, 2].diff().abs().gt(0.15) | (log.index == 0)
    log.iloc[:, 2] = log.iloc[:, 2].where(is_stored)
    assert all(each.zero_time > -30 for each in alternatives.alternatives_of(estimate_of(log)).models.values())
