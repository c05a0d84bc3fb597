"""Devices that a low-order linear model does not describe: what is named, and whether the range holds the true Ms."""

import re

import control
import gymnasium as gym
import numpy as np
import pytest
from devices import JOB, Oven
from linear_loops import expected, law

import sa_control as sa
from sa_control.control.margins.doubt import with_doubt
from sa_control.control.margins.margins import Margins
from sa_control.control.rig.cautious_cost import CautiousCost
from sa_control.models.held_readings import sensor_period
from sa_control.models.hunting import hunting_period
from sa_control.models.scrutiny import Cause

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
LAG = control.c2d(control.tf([1], [40, 14, 1]), 1) * control.tf([1], [1, 0, 0], 1)
RINGING = LAG + control.c2d(control.tf([0.02, 0], [1, 0.04, 1]), 1)
START = {"kp": 0.5, "ki": 0.04, "kd": 0.3}


class Device(gym.Env):
    """A linear plant from rest to a set point of 20 and then under a load, with at most one departure."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space, dt = gym.spaces.Box(-100, 100, (1,), np.float64), 1.0

    def __init__(self, plant=LAG, curve=lambda y: y, band=0.0, period=1):
        self.plant, self.curve, self.band, self.period = control.ss(plant), curve, band, period
        self.noise = np.random.default_rng(1)

    def reset(self, *, seed=None, options=None):
        self.state, self.time, self.stem, self.error = np.zeros(self.plant.nstates), 0, 0.0, 20.0
        return np.array([self.error]), {}

    def step(self, action):
        self.time += 1
        if abs(action[0] - self.stem) > self.band:
            self.stem = action[0]
        self.state = self.plant.A @ self.state + self.plant.B[:, 0] * (self.stem - 4 * (self.time > 120))
        if self.time % self.period == 0:
            self.error = 20 - self.curve(self.plant.C[0] @ self.state) + self.noise.normal(0, 0.05)
        return np.array([self.error]), -abs(self.error), False, self.time >= 200, {}

    def make_safe(self):
        pass


def tuned(device, **more):
    job = {"policy_kwargs": START, "rig": True, "max_episodes": 6, "max_sensitivity": 1.6, "seed": 0} | more
    return sa.tune(device, policy="pid", **job)


HOLD = control.tf([1] * 5, [5, 0, 0, 0, 0], 1)  # what holding a reading does to slow signals


@pytest.mark.parametrize(
    ("device", "truth", "words"),
    [
        ({}, LAG, None),
        ({"plant": RINGING}, RINGING, "resonance near (0.99|1 |1.0)"),
        ({"curve": lambda y: y**2 / 20 + y / 10}, 2.0025 * LAG, "gain changes with the level"),
        ({"band": 2.0}, LAG, "stiction"),
        ({"period": 5}, LAG * HOLD, "holds its reading for about 5 steps"),
    ],
)
def test_the_cause_is_named_and_the_range_holds_the_true_peak(device, truth, words):
    result = tuned(Device(**device))
    low, high = result.margins.max_sensitivity_range
    true = expected(law(**result.parameters, dt=1) * truth, 1)[0]
    assert low <= true <= high and true < 1.8 and result.mean_return > result.start_return
    said = result.margins.note.partition(f"to {high:.2f}.")[2]
    assert re.search(words, said) if words else not said and high < 1.25 * low
    assert result.before.margins.max_sensitivity < true and result.responses[0].actuator_peak > 10


def test_under_a_cause_the_steps_do_not_grow():
    gains = tuned(Device(period=5), policy_kwargs={"kp": 0.03, "ki": 0.002, "kd": 0.03}).history[list(START)]
    assert np.abs(np.diff(np.log(gains.to_numpy()), axis=0)).max() <= 0.75 + 1e-9


def test_a_model_that_is_refuted_or_all_but_unstable_has_no_range():
    margins = Margins(True, 1.5, loops={("default", "u"): None})
    assert with_doubt(margins, [1.4, 1.6], [], 1).max_sensitivity_range == (1.32, 1.71)
    assert with_doubt(margins, [1.4, 1.6], [Cause("misfit", 0.5)], 1).max_sensitivity is None
    assert with_doubt(margins, [1.4, 30], [], 1).stable is None


def test_a_limit_is_not_met_if_the_range_reaches_far_beyond_it(monkeypatch):
    monkeypatch.setattr("sa_control.control.margins.doubt._USUAL_ERROR", 0.2)
    with pytest.warns(sa.TuningWarning, match="limit on Ms is not verified"):
        result = tuned(Device())
    assert result.margins.max_sensitivity <= 1.6 and not result.specs_met


def test_gains_that_measured_clearly_worse_are_played_at_most_twice(monkeypatch):
    forecast = CautiousCost._forecast

    def likes_low_gains(self, thetas, is_rough=False):
        found = forecast(self, thetas, is_rough)
        return found._replace(returns=found.returns - 1e3 * np.abs(np.log(thetas / [1, 0.004, 1])).sum(axis=1)[:, None])

    monkeypatch.setattr(CautiousCost, "_forecast", likes_low_gains)
    job = JOB | {"policy_kwargs": {"kp": 2, "ki": 0.008, "kd": 2}, "target": "none"}
    played = sa.tune(Oven(), **job, max_episodes=9).history
    worse = played[played["mean_return"] < 1.25 * played["mean_return"].max()]
    assert len(worse) and worse.groupby(np.log(worse["kp"]).round(1)).size().max() <= 2


@pytest.mark.parametrize("seed", range(5))
def test_hunting_is_told_from_ringing_and_drift(seed):
    rng, times = np.random.default_rng(seed), np.arange(400)
    approach = 10 * np.exp(-times / 15) + rng.normal(0, 0.05, 400)
    assert hunting_period(approach + 0.5 * np.sign(np.sin(times / 10))) == pytest.approx(63, rel=0.1)
    assert hunting_period(approach + 5 * np.exp(-times / 60) * np.sin(times / 10)) is None
    assert hunting_period(approach) is None


def test_a_held_reading_is_told_from_a_coarse_one_and_from_a_set_point():
    rng = np.random.default_rng(0)
    smooth = 10 * np.sin(np.arange(300) / 80)
    measured = np.maximum.accumulate(np.where(np.arange(300) % 6.4 < 1, np.arange(300), 0))  # every 6 or 7 steps
    noisy = smooth + rng.normal(0, 0.05, 300)
    periods = [sensor_period([each[:, None]]) for each in (noisy[measured], smooth.round(), np.arange(300) // 100)]
    assert periods == [6, 1, 1]
