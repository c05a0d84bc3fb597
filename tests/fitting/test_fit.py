from types import SimpleNamespace

import control
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logged import STEPS, logged, pi_law
from scipy.signal import lfilter

import sa_control as sa
from sa_control.control.fitting import models
from sa_control.control.fitting.disturbances import feedback_sign_of
from sa_control.control.fitting.whitening import independent_errors, whitening_for

pytestmark = pytest.mark.filterwarnings("error")
HEATER = [2], [30, 1], 4.5
PLANTS = {
    "a lag and dead time": HEATER,
    "two lags and dead time": ([-0.5], [200, 33, 1], 3.25),
    "an integrator and dead time": ([0.01], [1, 0], 6),
    "an integrator, a lag and dead time": ([-0.02], [15, 1, 0], 4),
    "a resonance and dead time": ([1.5], [36, 3, 1], 2.5),
    "two lags, an inverse response and dead time": ([-20, 1], [160, 28, 1], 3),
    "two lags, a lead and dead time": ([60, 1], [125, 30, 1], 2),
}
TIMES = np.arange(500.0)
INPUTS = {
    "one step": 10.0 * (TIMES >= 20),
    "a sine": 10 * np.sin(TIMES / 15),
    "on-off": 10.0 * (TIMES % 60 >= 30),
    "a pulse": 50.0 * ((TIMES >= 20) & (TIMES < 30)),
    "a ramp": np.clip(TIMES - 20, 0, 40) / 4,
}


def fitted(log, **more):
    return sa.fit_plant(log, "Q1", "T1", **more)


def assert_is(plant, num, den, dead_time, within=0.05):
    assert plant.num == pytest.approx(num, rel=within) and plant.den == pytest.approx(den, rel=2 * within)
    assert plant.dead_time == pytest.approx(dead_time, rel=2 * within) and plant.gain == plant.num[-1]


@given(
    st.sampled_from([*models.WITHOUT_ZERO, *models.WITH_ZERO]),
    st.integers(0, 40),
    st.lists(st.sampled_from([-1.5, -0.5, -0.1, 0.5, 3.0]), min_size=2, max_size=2),
)
def test_a_models_response_is_that_of_python_control(structure, quarters, logarithms):
    shape = np.clip([quarters / 4, *logarithms][: 1 + structure.lags], *structure.bounds(400))
    model = models.ProcessModel(structure, shape, np.array([-3.0, 2.0][not structure.has_zero :]))
    expected = logged(model.num, model.den, model.dead_time, STEPS[:80], noise=0).iloc[:, 2] - 60
    np.testing.assert_allclose(model.num @ models.responses(structure, shape, STEPS[:80]), expected, atol=1e-6)
    slow, system = model.rescaled(7.0), control.tf(model.num, model.den)
    assert control.tf(slow.num, slow.den)(0.03j) == pytest.approx(system(0.21j))
    assert np.exp(model.log_response(0.2)) == pytest.approx(system(0.2j) * np.exp(-0.05j * quarters))


def test_whitening_finds_a_known_noise_and_leaves_white_noise_alone():
    white = np.random.default_rng(0).normal(size=4000)
    coloured = lfilter([1], [1, -0.9], white)
    assert whitening_for(white, 1e-3).is_idle
    assert np.std(whitening_for(coloured, 1e-3)(coloured) - white) < 0.1
    assert independent_errors(coloured) == pytest.approx(4000 * 0.1 / 1.9, rel=0.35)


@pytest.mark.parametrize("kind", PLANTS)
def test_each_kind_of_plant_is_found_and_named(kind):
    plant = fitted(logged(*PLANTS[kind]))
    assert_is(plant, *PLANTS[kind])
    assert f" {kind}: " in repr(plant) and plant.fit > 98 and plant.check_fit is None


@pytest.mark.parametrize("name", INPUTS)
def test_any_input_will_do(name):
    assert_is(fitted(logged(*HEATER, INPUTS[name], noise=0.1)), *HEATER)


@pytest.mark.parametrize(("period", "size"), [(1e-5, 1e-6), (3600, 1e7)])
def test_the_model_is_in_the_logs_own_units(period, size):
    plant = fitted(logged(*HEATER) * [period, 1, size])
    assert_is(plant, [2 * size], [30 * period, 1], 4.5 * period)


def test_the_fit_is_that_of_a_simulation():
    log = logged(*HEATER, noise=1.0)
    plant, outputs = fitted(log), log.iloc[:, 2]
    errors = outputs - logged(plant.num, plant.den, plant.dead_time, noise=0).iloc[:, 2]
    assert plant.fit == pytest.approx(100 * (1 - errors.std() / outputs.std()), abs=0.1)


def test_a_quick_plant_behind_a_long_dead_time_is_found():
    inputs = np.random.default_rng(0).choice([0.0, 10], 200).repeat(3) * (np.arange(600) > 0)
    assert_is(fitted(logged([1], [2, 1], 83, inputs, noise=0.3)), [1], [2, 1], 83)


def test_quantisation_gaps_and_bad_cells_together_leave_the_model():
    log = logged(*HEATER, noise=0.1).round({"T1 (°C)": 0}).astype(object)
    log.iloc[::17, 2] = "Bad"
    assert_is(fitted(log.drop(range(60, 90))), *HEATER)


def test_a_drift_is_found_and_said():
    plant = fitted(logged(*HEATER, upset=np.linspace(0, 6, len(STEPS))))
    assert_is(plant, *HEATER)
    assert any("drifts by 6" in each for each in plant.notes)


def test_under_feedback_with_a_wandering_load_the_sign_and_the_speed_are_right():
    load = lfilter([1], [1, -0.99], np.random.default_rng(1).normal(0, 0.4, 1200))
    log = logged(*HEATER, np.tile([0.0, 2], 3).repeat(200), noise=0.02, law=pi_law(2.5, 0.15), upset=load)
    assert log.corr().iloc[1, 2] < 0  # which is what misleads a naive fit
    with pytest.warns(sa.TuningWarning, match="poor"):
        plant = fitted(log)
    assert control.tf(plant.num, plant.den)(0.2j) == pytest.approx(2 / (6j + 1), rel=0.35)
    assert any("under feedback" in each for each in plant.notes)


def test_under_feedback_the_model_is_the_plants_and_not_the_loops():
    assert_is(fitted(logged(*HEATER, noise=0.1, law=pi_law(1.5, 0.05))), *HEATER)


def test_a_relay_that_takes_its_answer_back_is_never_read_as_positive_feedback():
    def sign(noise):
        log, inputs = SimpleNamespace(times=np.arange(len(noise))), np.sign(noise[0]) - np.sign(noise)
        return feedback_sign_of(SimpleNamespace(errors=lambda _: noise, inputs=inputs, log=log), None)

    noises = np.random.default_rng(0).standard_normal((10, 120))
    assert {sign(each[:rows]) for each in noises for rows in range(40, 120)} == {0, -1}


def test_a_plant_that_was_not_at_rest_is_told_from_one_that_was():
    whole = logged(*PLANTS["a resonance and dead time"])
    plant = fitted(whole[45:])
    assert_is(plant, *PLANTS["a resonance and dead time"])
    assert "not at rest" in plant.notes[0] and "begun at rest" in fitted(whole).notes[0]


def test_an_input_that_never_changes_asks_for_the_one_before():
    log = logged(*HEATER, np.full(200, 10.0))
    for before in (None, 50):
        with pytest.raises(sa.UsageError, match="input_before"):
            fitted(log, input_before=before)
    assert_is(fitted(log, input_before=40), *HEATER)


def test_one_step_of_a_slightly_other_plant_keeps_its_sign_and_gain():
    """A free first state would fit it better, with almost any gain."""
    log = logged([1], np.poly([-1 / 100, -1 / 10, -1 / 8]) * 8000, 0, 50.0 * (TIMES >= 3), noise=0.02)
    log.iloc[:, 2] -= (log.iloc[:, 2] - 60) ** 2 / 1000
    with pytest.warns(sa.TuningWarning, match="loop's own speed"):
        assert fitted(log).gain == pytest.approx(0.95, rel=0.05)


def test_a_log_that_shows_nothing_is_said_first_and_gets_no_job(tmp_path):
    for upset in (0.0, np.cumsum(np.random.default_rng(3).normal(size=len(STEPS)))):
        with pytest.warns(sa.TuningWarning):
            plant = fitted(logged([1e-6], [30, 1], 0, noise=1.0, upset=upset))
        assert plant.notes[0].startswith("Too little excitation") and repr(plant).startswith("Warning")
        with pytest.raises(sa.UsageError, match="No job"):
            plant.save(tmp_path / "job.toml")
    with pytest.raises(sa.UsageError, match="is 3 throughout"):
        fitted(logged(*HEATER).assign(**{"T1 (°C)": 3}))


@pytest.mark.parametrize("seed", range(3))
def test_feedback_without_a_change_of_the_set_point_never_gives_a_job_with_the_wrong_sign(seed):
    load = lfilter([1], [1, -0.98], np.random.default_rng(seed).normal(0, 0.3, 600))
    with pytest.warns(sa.TuningWarning):
        plant = fitted(logged(*HEATER, np.zeros(600), noise=0.05, law=pi_law(1.5, 0.03), upset=load))
    assert plant.gain > 0 or "do NOT use" in plant.notes[0]


def test_a_steady_sine_shows_one_frequency_only_and_that_is_said():
    with pytest.warns(sa.TuningWarning) as warned:
        fitted(logged(*HEATER, 10 * np.sin(np.arange(1200) / 12), noise=0.1)[600:])
    assert any("Too little excitation" in str(each.message) for each in warned)


def test_a_sensor_at_its_limit_and_a_step_in_the_last_row_are_noticed():
    log = logged(*HEATER, INPUTS["one step"], noise=0.1)
    log.iloc[:, 2] = log.iloc[:, 2].clip(upper=72)
    with pytest.warns(sa.TuningWarning, match="exactly 72"):
        fitted(log)
    with pytest.raises(sa.UsageError, match="only as the log ends"):
        fitted(logged(*HEATER, 10.0 * (TIMES >= 499)))


def test_a_response_that_never_settled_is_said_first():
    with pytest.warns(sa.TuningWarning):
        plant = fitted(logged([2], [300, 1], 4, 10.0 * (TIMES[:200] >= 20)))
    assert "never settled" in plant.notes[0] and "Hold a step" in plant.notes[0]


def test_a_check_scores_the_model_on_another_log_with_its_own_period_and_offset():
    other = logged(*HEATER, INPUTS["a sine"], dt=0.5) + [0, 0, 15]
    assert fitted(logged(*HEATER), check=other).check_fit > 99
    assert fitted(logged(*HEATER), check=other[100:]).check_fit > 99
    with pytest.warns(sa.TuningWarning, match="much worse"):
        assert fitted(logged(*HEATER), check=logged([1.2], [30, 1], 4.5)).check_fit == pytest.approx(100 / 3, abs=5)
    with pytest.warns(sa.TuningWarning, match="not the gain"):
        fitted(logged(*HEATER), check=logged(*HEATER, np.full(200, 10.0)))


@pytest.mark.parametrize(("lag", "delay", "hold"), [(5, 3, 40), (5, 3, 25_000), (4000, 900, 20_000)])
def test_a_long_log_is_fitted_at_the_plants_own_time_scale(lag, delay, hold):
    rng, pole, rows = np.random.default_rng(0), np.exp(-1 / lag), 60_000
    inputs = 10.0 * (np.arange(rows) // hold % 2)
    outputs = np.roll(lfilter([0, 2 * (1 - pole)], [1, -pole], inputs), delay) * (np.arange(rows) >= delay)
    plant = fitted(pd.DataFrame({"Q1": inputs, "T1": outputs + rng.normal(0, 0.05, rows)}), dt=1)
    assert_is(plant, [2], [lag, 1], delay, within=0.02)
    assert plant.fit > 99 and any("log is long" in each for each in plant.notes)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"dt": 0}, "positive number"),
        ({"input_before": "off"}, "input_before"),
        ({"limits": (100, 0)}, "lowest and highest"),
        ({"limits": 100}, "lowest and highest"),
        ({"limits": (0, 1)}, "runs from 35 to 50"),
        ({"time": 1.5}, "name, or its number"),
        ({"check": [1, 2]}, "path or a pandas DataFrame"),
        ({"check": "missing.csv"}, "missing.csv: cannot be read"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(more, words):
    with pytest.raises(sa.UsageError, match=words):
        fitted(logged(*HEATER), **more)
