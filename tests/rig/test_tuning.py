"""What a rig's run finds, and what it says of that."""

import re

import gymnasium as gym
import numpy as np
import pytest
from devices import JOB, START, Oven
from linear_loops import oven_margins

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.rig.cautious_cost import CautiousCost

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")


def test_a_few_episodes_tune_it_within_an_interlock_that_binds():
    oven, free = Oven(), Oven()
    result = sa.tune(oven, **JOB, max_episodes=8, interlocks=["core <= 60"])
    sa.tune(free, **JOB, max_episodes=4)
    assert 57 < np.max(oven.hottest) <= 60 < np.max(free.hottest)
    assert oven.resets == result.episodes == 8 and result.closing_episodes == result.score_episodes == 0
    assert result.mean_return > 0.7 * result.start_return and result.specs_met
    played = [each for each in result.rig.episodes if each["parameters"] == result.parameters]
    assert result.mean_return == pytest.approx(np.mean([each["measured_return"] for each in played]))
    assert result.margins.stable and "model" in result.margins.note
    found = result.margins.max_sensitivity, result.margins.phase_margin
    assert found == pytest.approx(oven_margins(result.parameters)[::2], rel=0.05)
    steps = np.abs(np.diff(np.log(result.history[list(START)].to_numpy()), axis=0)).max(axis=1)
    assert steps[0] <= 0.75 + 1e-9 < steps.max()


def test_specs_variants_and_the_limit_on_ms_hold_with_one_instance_open_at_a_time():
    variants = {"weak": {"gain": 0.5}, "strong": {"gain": 0.9}}
    limits = {"specs": ["heat <= 45.5"], "max_sensitivity": 1.3, "variants": variants}
    result = sa.tune(Oven, **JOB, **limits, env_kwargs={"log": "log"}, max_episodes=9)
    events = open("log").read().split()  # noqa: SIM115
    assert events.count("reset") == result.episodes == 8
    assert set(np.cumsum([{"open": 1, "close": -1}.get(each, 0) for each in events])) == {0, 1}
    assert result.specs_met and result.mean_return > result.start_return
    assert 1.15 < oven_margins(result.parameters, 0.9)[0] < 1.33


def test_an_episode_ends_at_the_step_that_breaks_an_interlock_and_the_run_learns_from_it():
    oven = Oven()
    with pytest.warns(sa.TuningWarning, match="Episode 1 broke the interlock core <= 60 at step .* made safe"):
        result = sa.tune(oven, **JOB | {"policy_kwargs": START | {"kp": 4.5}}, max_episodes=4, interlocks="core <= 60")
    assert [sum(each > 60 for each in own) for own in oven.hottest] == [1, 0, 0, 0] and oven.hottest[0][-1] > 60
    assert result.specs_met and result.parameters["kp"] < 4.5 and result.start_return is None


def test_a_run_stops_if_no_gains_are_predicted_to_be_safe():
    oven = Oven()
    with pytest.warns(sa.TuningWarning, match="do NOT use"):
        result = sa.tune(oven, **JOB, max_episodes=5, interlocks="core <= 20")
    assert (result.stop_reason, result.specs_met, oven.events.count("step")) == ("unsafe", False, 3)
    assert np.isnan(result.mean_return)


@pytest.mark.parametrize("is_refuted", [False, True])
def test_one_alternative_model_that_objects_shortens_the_step_unless_it_is_refuted(is_refuted, monkeypatch):
    def alternative_allows(cost, theta, forecaster, responses):
        return theta[0] < 3 or responses is not others[-1].responses

    def drawn(*arguments):
        others[:] = draw(*arguments)
        return list(others)

    others, draw = [], ModelMargins.alternatives
    monkeypatch.setattr(ModelMargins, "alternatives", drawn)
    monkeypatch.setattr(ModelMargins, "is_refuted", lambda *_: is_refuted)
    monkeypatch.setattr(CautiousCost, "alternative_allows", alternative_allows)
    kp = sa.tune(Oven(), **JOB, max_episodes=2).rig.episodes[1]["parameters"]["kp"]
    assert kp > 3 if is_refuted else START["kp"] < kp < 3


def test_an_interlock_that_is_no_longer_reported_is_broken():
    class Deaf(Oven):
        def step(self, action):
            *rest, info = super().step(action)
            return *rest, info if self.time < 5 else {}

    assert sa.tune(Deaf(), **JOB, max_episodes=1, interlocks="core <= 90").rig.episodes[0]["steps"] == 5


def test_gains_that_trip_the_device_are_never_handed_over_though_that_saves_cost():
    with pytest.warns(sa.TuningWarning, match="counts as a trip"):
        result = sa.tune(Oven(trips_at=62), **JOB, max_episodes=6)
    assert {each["ended"] for each in result.rig.episodes if each["parameters"] == result.parameters} == {"completed"}


class Charged(gym.Wrapper):
    """Replaces the oven's reward by a function of the errors so far, and of whether the episode is over."""

    def __init__(self, reward):
        super().__init__(Oven())
        self.reward, self.errors = reward, []

    def step(self, action):
        seen, _, tripped, is_over, info = self.env.step(action)
        self.errors = [*self.errors[: self.env.time - 1], seen[0]]
        return seen, self.reward(np.array(self.errors), is_over, self.env), tripped, is_over, info


@pytest.mark.parametrize(
    "reward",
    [
        lambda errors, is_over, oven: -len(errors) * abs(errors[-1]),
        lambda errors, is_over, oven: -is_over * np.abs(errors).sum(),
        lambda errors, is_over, oven: -is_over * (np.abs(errors).sum() - 50 * min(0, errors.min())),
    ],
    ids=["ITAE", "IAE at the end", "and overshoot"],
)
def test_the_usual_criteria_are_predicted(reward):
    result = sa.tune(Charged(reward), **JOB, max_episodes=7)
    last = result.rig.episodes[-1]
    assert result.mean_return > result.start_return / 2
    assert last["predicted_return"] == pytest.approx(last["measured_return"], rel=0.1)  # the noise alone moves it by 4%


def test_a_constant_bonus_changes_nothing():
    plain = sa.tune(Oven(), **JOB, max_episodes=5)
    paid = sa.tune(gym.wrappers.TransformReward(Oven(), lambda reward: reward + 100), **JOB, max_episodes=5)
    assert paid.mean_return - 100 * Oven.steps == pytest.approx(plain.mean_return, rel=0.02)


def test_a_reward_that_the_model_misses_does_not_overrule_the_device():
    def reward(errors, is_over, oven):
        return -np.abs(errors).sum() if oven.time == 39 else 0.0

    result = sa.tune(Charged(reward), **JOB, max_episodes=8)
    measured = [each["measured_return"] for each in result.rig.episodes]
    assert result.mean_return > max(1.1 * max(measured), 0.7 * result.start_return)


def test_chatter_and_a_wrong_sign_are_remarked():
    with pytest.warns(sa.TuningWarning, match="chatters"):
        sa.tune(Oven(), **JOB | {"policy_kwargs": {"kp": 4, "ki": 0.05, "kd": 2000}}, max_episodes=1)
    with pytest.warns(sa.TuningWarning, match="reverse-acting"):
        sa.tune(Oven(gain=-0.6), **JOB, max_episodes=1)


def test_neither_a_glitch_nor_an_episode_of_one_step_is_taken_for_a_wrong_sign():
    glitching = Oven()
    sound = glitching.error
    glitching.error = lambda: sound() + 500 * (glitching.time == 15)
    for oven, interlocks in ((glitching, None), (Oven(), ["heat <= 20"])):
        notes = " ".join(sa.tune(oven, **JOB, max_episodes=1, interlocks=interlocks).notes)
        assert "reverse-acting" not in notes and "never moved" not in notes


def test_a_users_own_law_and_its_errors():
    def proportional(kp):
        if kp > 3:
            raise ValueError("too high")
        return lambda seen: [30 + kp * seen[0]]

    job = {"policy": sa.Controller(proportional, kp=sa.Parameter(2, log=True)), "rig": True, "max_episodes": 3}
    with pytest.raises(sa.EpisodeError, match="too high"):
        sa.tune(Oven(), **job, seed=0)
    result = sa.tune(Oven(), **job, seed=0, on_error="worst")
    assert 2.5 < result.parameters["kp"] <= 3 and not result.failures and result.margins.stable


def test_a_law_may_give_its_action_in_any_shape_that_a_real_episode_takes():
    def tuned(shape):
        law = sa.Controller(
            lambda kp: lambda seen: np.full(shape, 30 + kp * float(seen[0])), kp=sa.Parameter(2, log=True)
        )
        oven = Oven()
        oven.action_space = gym.spaces.Box(0, 100, (2,), np.float64)
        return sa.tune(oven, policy=law, rig=True, max_episodes=2, seed=0).parameters["kp"]

    assert tuned((2, 1)) == tuned((2,)) > 2


def test_without_a_rig_the_margins_come_from_the_model_where_seeds_do_not_repeat():
    result = sa.tune(Oven(), **JOB | {"rig": False}, surrogate=True, max_episodes=4, max_sensitivity=1.4)
    assert "model" in result.margins.note and result.specs_met
    assert result.margins.max_sensitivity == pytest.approx(oven_margins(result.parameters)[0], rel=0.05)


def test_the_summary_tells_measured_from_predicted_and_suggests_no_further_episode(capfd):
    flags = '--env devices:Oven-v0 --policy pid --policy-kwargs {"kp":2,"ki":0.02} --rig --max-episodes 3 --out run'
    assert main(["tune", *flags.split(), "--interlock", "heat <= 50", "--interlock", "core <= 90"]) == 0
    printed = capfd.readouterr().out
    assert re.search("Measured .*Predicted .*core <= 90", printed, re.DOTALL) and "stable in the model" in printed
    assert not re.search("evaluate|same episodes|fresh", printed)
    assert "Every episode on the rig" in sa.report("run").read_text()
    with pytest.raises(sa.UsageError, match="A rig needs max_episodes"):
        sa.tune("devices:Oven", init="run")
    with pytest.warns(sa.TuningWarning, match="An interlock was broken"):
        assert sa.evaluate("run", episodes=1, env_kwargs={"gain": 3}).steps < Oven.steps


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"max_episodes": None}, "needs max_episodes"),
        ({"workers": 2}, "workers does not go"),
        ({"score_episodes": 2}, "score_episodes does not go"),
        ({"surrogate": False}, "surrogate does not go"),
        ({"policy": "linear", "policy_kwargs": None}, "controller with gains"),
        ({"rig": False, "interlocks": ["heat <= 50"]}, "need rig"),
        ({"rig": False, "approve": bool}, "needs rig"),
        ({"approve": True}, "must be a function"),
        ({"interlocks": ["heat is low"]}, "Cannot read"),
    ],
)
def test_mistakes_are_refused_before_the_device_is_run(change, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.tune(oven := Oven(), **JOB | {"max_episodes": 5} | change)
    assert not oven.resets


def test_an_unknown_interlock_is_refused_at_the_first_step():
    with pytest.raises(sa.UsageError, match="Did you mean 'heat'"):
        sa.tune(oven := Oven(), **JOB, max_episodes=5, interlocks=["heta <= 50"], on_error="worst")
    assert oven.events[:4] == ["open", "reset", "step", "safe"] and oven.resets == 1
