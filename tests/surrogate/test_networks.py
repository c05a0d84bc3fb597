"""Networks that are tuned in the neural model, in turns with real probes."""

from concurrent.futures import Future

import gymnasium as gym
import loky
import numpy as np
import pytest
from own_searches import Nudge
from support import Point, assert_same_run, bench_of, brief_rounds

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.core.rollout.backends import sharing
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.tuning import remarks
from sa_control.models import network_modelling, network_rounds, network_search, turns
from sa_control.models.imagination import Imagination

RUN = {"seed": 0, "surrogate": True, "workers": 1, "max_episode_steps": 20}


class Blind(Point):
    def observe(self):
        return self.np_random.normal(size=2)

    def reward(self):
        return -float((self.x - 3) @ (self.x - 3))


class Hot(Point):
    def __init__(self, push=1.0):
        super().__init__()
        self.push = push

    def step(self, action):
        *outcome, _ = super().step(self.push * np.asarray(action))
        return *outcome, {"effort": float(np.abs(action).max())}


@pytest.fixture
def brief():
    with brief_rounds():
        yield


def rounds_of(tuner):
    return run_of(tuner).strategy.rounds.state


@pytest.mark.parametrize(
    "settings",
    [{}, {"policy": "mlp:8"}, {"algo": "1spsa"}, {"algo": "2rdsa-lex-dp"}, {"algo": "ars"}, {"algo": Nudge}],
)
def test_any_search_finds_a_policy_in_the_model(settings):
    result = sa.tune(Point, max_steps=400, **RUN | settings)
    assert result.mean_return > -3 and result.steps <= 400 and not result.surrogate.probe_share


def test_a_reward_that_has_not_been_seen_is_scouted_for():
    with sa.Tuner("MountainCarContinuous-v0", **RUN | {"max_episode_steps": 999}) as tuner:
        tuner.step()
        assert rounds_of(tuner).is_scouting and not tuner.policy.theta.any()
        while tuner.steps < 1000 and rounds_of(tuner).is_scouting:
            tuner.step()
        assert any(each.terminated for each in rounds_of(tuner).recordings)


def test_a_spec_holds_in_every_variant():
    job = {"specs": ["effort <= 0.5"], "variants": {"weak": {"push": 0.7}, "strong": {"push": 1.5}}}
    result = sa.tune(Hot, max_steps=1200, **RUN | job)
    assert result.specs_met and result.mean_return > -8 and not result.surrogate.probe_share


def test_a_network_that_works_is_only_moved_by_a_real_win(brief, monkeypatch):
    start = sa.tune(Point, max_episodes=200, seed=0, workers=1).policy
    monkeypatch.setattr(network_modelling.NetworkModelling, "improved", lambda self, x, moments: x + 10)
    with sa.Tuner(Point, init=start, **RUN) as tuner:
        for _ in range(3):
            tuner.step()
        assert np.array_equal(tuner.policy.theta, start.theta) and run_of(tuner).strategy.state.losses == 2


def test_real_probes_begin_as_a_plain_run_does_and_take_over_from_a_useless_model(brief, monkeypatch):
    monkeypatch.setattr(network_modelling.NetworkModelling, "improved", lambda self, x, moments: 0 * x)
    with sa.Tuner(Blind, **RUN) as tuner, sa.Tuner(Blind, **RUN | {"surrogate": False}) as plain:
        while not rounds_of(tuner).probe_steps:
            tuner.step()
        plain.step()
        mine, usual = (bench_of(each).training.current() for each in (tuner, plain))
        assert np.array_equal(mine.theta, usual.theta) and np.array_equal(mine.normaliser, usual.normaliser)
        assert not np.array_equal(tuner.policy.theta, mine.theta)
    result = sa.tune(Blind, max_steps=20_000, **RUN)
    assert result.surrogate.probe_share > 0.8 and any("real tests, so" in each for each in result.notes)


def meetings(monkeypatch, lead, overpromise):
    """Return the probes' steps for each of the rounds' when the model's own network ends, and if the probes take it."""
    monkeypatch.setattr(turns, "_BEST_ODDS", 0.2)
    monkeypatch.setattr(network_modelling.NetworkModelling, "overpromise", lambda self: overpromise)
    monkeypatch.setattr(network_rounds.NetworkRounds, "_lead", lambda *_: lead)
    with sa.Tuner(Point, **RUN) as tuner:
        tuner.step()
        state = rounds_of(tuner)
        while state.x is not None:
            own = state.x
            ratio = state.probe_steps / state.steps
            tuner.step()
        return ratio, np.allclose(bench_of(tuner).training.search.answer, own)


def test_the_probes_wait_the_longer_to_take_a_network_the_more_its_model_overpromises(brief, monkeypatch):
    ratio, is_taken = meetings(monkeypatch, lead=1.0, overpromise=0.0)
    assert ratio < 4 and is_taken
    ratio, is_taken = meetings(monkeypatch, lead=1.0, overpromise=3.0)
    assert ratio >= 4 and is_taken
    ratio, is_taken = meetings(monkeypatch, lead=-1.0, overpromise=3.0)
    assert ratio < 4 and not is_taken


def test_a_gain_earns_nothing_while_the_searches_live_on_the_models_errors(brief, monkeypatch):
    def odds_and_notes():
        with sa.Tuner(Point, **RUN) as tuner:
            for _ in range(9):
                tuner.step()
            return run_of(tuner).strategy.state.odds, " ".join(remarks.notes(run_of(tuner)))

    monkeypatch.setattr(network_rounds.NetworkRounds, "_lead", lambda *_: 1.0)
    monkeypatch.setattr(network_rounds, "_TELLING_STEPS", 100)
    odds, notes = odds_and_notes()
    assert odds == turns._BEST_ODDS and "promises" not in notes
    monkeypatch.setattr(Imagination, "expected_return", lambda *_: 1e6)
    odds, notes = odds_and_notes()
    assert odds < 1 and "promises 1e+06 more" in notes


def test_a_resume_at_every_update_changes_nothing(brief, monkeypatch):
    monkeypatch.setattr(turns, "_BEST_ODDS", 0.7)
    with sa.Tuner(Blind, **RUN) as whole:
        while rounds_of(whole).x is not None or len(whole.history) < 2:
            whole.step()
        rounds = rounds_of(whole).rounds
        while rounds_of(whole).rounds < rounds + 2:
            whole.step()
    sa.Tuner(Blind, out="run", **RUN).close()
    for _ in range(len(whole.history)):
        with sa.Tuner(Blind, resume="run") as resumed:
            resumed.step()
    assert resumed.history.equals(whole.history) and np.array_equal(resumed.policy.theta, whole.policy.theta)


def test_a_worker_takes_the_wide_search_and_changes_nothing(monkeypatch):
    here = []
    usual = Dispatcher.computed

    class Noted:
        def __init__(self, job):
            self.job = job

        def __call__(self):
            here.append(1)
            return self.job()

    alone = sa.tune("support:Point-v0", max_steps=300, **RUN)
    monkeypatch.setattr(Dispatcher, "computed", lambda self, jobs: usual(self, [Noted(each) for each in jobs]))
    shared = sa.tune("support:Point-v0", max_steps=300, **RUN | {"workers": 2})
    assert_same_run(shared, alone)
    assert len(here) == len(shared.history) and shared.surrogate == alone.surrogate


def test_a_search_that_a_frozen_worker_holds_is_done_here(brief, monkeypatch):
    alone = sa.tune("support:Point-v0", max_steps=300, **RUN)
    usual = loky.ProcessPoolExecutor.submit

    def submit(self, job, *arguments):
        return Future() if isinstance(job, network_search._Job) else usual(self, job, *arguments)

    monkeypatch.setattr(loky.ProcessPoolExecutor, "submit", submit)
    monkeypatch.setattr(sharing, "_OVERDUE", 0.01)
    assert_same_run(sa.tune("support:Point-v0", max_steps=300, **RUN | {"workers": 2}), alone)


def test_what_is_recorded_is_bounded(brief, monkeypatch):
    monkeypatch.setattr(network_modelling, "_MOST_RECORDED_STEPS", 300)
    with sa.Tuner(Blind, **RUN) as tuner:
        while tuner.steps < 5000:
            tuner.step()
            assert sum(len(each.rewards) for each in rounds_of(tuner).recordings) <= 300


def test_a_policy_that_suddenly_lasts_does_not_play_many_long_episodes(brief):
    class Fragile(Point):
        def step(self, action):
            observation, *_ = super().step(action)
            return observation, 1.0, not Fragile.lasts and self.t > 1, False, {}

    Fragile.lasts = False
    with sa.Tuner(Fragile, **RUN | {"max_episode_steps": 200}) as tuner:
        tuner.step()
        before, Fragile.lasts = tuner.steps, True
        tuner.step()
        assert tuner.steps - before == 200


def test_a_plant_that_blows_up_leaves_a_finite_policy(brief):
    class Unstable(Point):
        def step(self, action):
            self.x = 30 * self.x
            return super().step(action)

    assert np.isfinite(sa.tune(Unstable, max_steps=400, **RUN).theta).all()


def test_the_report_says_what_the_model_misses():
    sa.tune(Point, max_steps=300, out="run", **RUN)
    page = sa.report("run").read_text()
    assert all(words in page for words in ("right and wrong", "observation 1", "0.0%", "linear"))


def test_a_large_plant_has_longer_rounds_and_fewer_imagined_episodes(brief):
    def padded():
        space = gym.spaces.Box(-np.inf, np.inf, (200,), np.float64)
        return gym.wrappers.TransformObservation(Point(), lambda seen: np.tile(seen, 100), space)

    def second_round(env):
        with sa.Tuner(env, **RUN) as tuner:
            tuner.step()
            steps, imagined = tuner.steps, rounds_of(tuner).imagined_episodes
            tuner.step()
            return tuner.steps - steps, rounds_of(tuner).imagined_episodes - imagined

    small, large = second_round(Point), second_round(padded)
    assert large[0] > 4 * small[0] and large[1] < 0.6 * small[1]
