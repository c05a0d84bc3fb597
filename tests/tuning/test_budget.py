import re
from concurrent.futures import Future

import gymnasium as gym
import numpy as np
import pytest
from support import Counting, assert_same_run, counted

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.core.rollout.backends.worker import Report
from sa_control.core.rollout.episodes import Tally
from sa_control.core.tuning.budget import BudgetSpent, Limits

RUN = {"env": "Counting-v0", "seed": 0, "workers": 1}
PID = {"policy": "pid", "policy_kwargs": {"dt": 1}}
SHORT_PID = {**PID, "seed": 0, "max_episode_steps": 8}
VARIANTS = {"weak": {"gain": 0.6}, "strong": {"gain": 1.5}}


class Unseeded(Counting):
    def __init__(self, obeys=False, **kwargs):
        super().__init__(**kwargs)
        self.obeys = obeys

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed if self.obeys else int(np.random.default_rng().integers(2**31)))


def least_budget(refusal):
    return int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))


@pytest.mark.parametrize(
    "job", [{}, PID, {"algo": "2rdsa-lex-dp"}, {"variants": VARIANTS}, {"surrogate": True, **PID}, {"vector": 16}]
)
def test_a_budget_that_is_too_small_is_refused_with_the_least_that_would_do(job):
    with pytest.raises(sa.UsageError, match="Raise max_episodes") as refusal:
        sa.tune(max_episodes=1, **RUN, **job)
    assert counted() == (0, 0)
    least = least_budget(refusal)
    with pytest.raises(sa.UsageError, match=f"at least {least}\\b"):  # this plant is reverse-acting
        sa.tune(max_episodes=least - 1, **RUN, **job)
    assert len(sa.tune(max_episodes=least, **RUN, **job).history) >= 1


@pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
@pytest.mark.parametrize("surrogate", [False, True])
def test_the_search_for_a_cause_of_unrepeated_episodes_is_within_the_budget(surrogate):
    outcomes = set()
    for budget in range(4, 20, 1 + 2 * surrogate):
        try:
            result = sa.tune(Unseeded(), max_episodes=budget, score_episodes=0, surrogate=surrogate, **SHORT_PID)
            outcomes.add(result.stop_reason)
        except sa.UsageError as refusal:
            assert "Raise max_episodes" in str(refusal)
        assert counted()[0] <= budget
    assert outcomes == {"max_episodes"}


def test_a_batch_is_widened_only_within_the_budget():
    job = {"env": "CartPole-v1", "vector": 64, "seed": 0}
    with pytest.raises(sa.UsageError, match="Raise max_episodes") as refusal:
        sa.tune(max_episodes=30, **job)
    assert 56 <= sa.tune(max_episodes=least_budget(refusal), **job).episodes <= least_budget(refusal)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("fault", [None, "reward"])
def test_the_last_step_of_the_budget_is_the_last_one_played_and_a_cut_update_is_undone(fault, batched):
    def make():
        return gym.vector.SyncVectorEnv([lambda: Counting(fault=fault)] * 4) if batched else Counting(fault=fault)

    job = {"env": make, "seed": 3, "workers": 1, "on_error": "worst", "score_episodes": 0, "max_episode_steps": 8}
    longest = sa.tune(max_steps=600, **job).history
    for budget in range(100, 400, 13):
        counted()
        result = sa.tune(max_steps=budget, **job)
        assert result.steps <= budget and (batched or counted() == (result.episodes, result.steps))
        assert result.history.equals(longest[: len(result.history)]) and len(result.history)


def test_steps_that_run_out_before_the_first_update_are_said():
    with pytest.warns(sa.TuningWarning, match="before the first update") as said:
        result = sa.tune(max_steps=20, **RUN)
    assert result.steps <= 20 and not result.theta.any()
    enough = int(re.search(r"up to (\d+)", str(said[0].message))[1])
    assert enough <= 88 and len(sa.tune(max_steps=enough, **RUN).history) >= 1
    with pytest.raises(sa.UsageError, match="Raise max_steps.* to 88"):
        sa.tune(max_steps=3, **RUN)


@pytest.mark.filterwarnings("ignore:No policy met")
@pytest.mark.parametrize(
    "job", [{}, PID, {"variants": VARIANTS, **PID}, {"specs": ["effort <= -1"], **PID}, {"score_episodes": 7, **PID}]
)
def test_what_is_counted_apart_is_announced_before_the_first_episode(job):
    tuner = sa.Tuner(max_episodes=200, **RUN, **job)
    announced = re.search(r"Counted apart from the budget: at most ([\d,]+) episodes", " ".join(tuner.notes))
    assert counted() == (0, 0)
    result = tuner.run()
    assert 0 < counted()[0] - result.episodes == result.closing_episodes <= int(announced[1].replace(",", ""))


@pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
def test_the_replays_of_a_resume_are_counted_on_a_plant_that_never_repeats():
    sa.tune(Unseeded(), surrogate=True, max_episodes=4, out="run", **SHORT_PID)
    result = sa.tune(Unseeded(), resume="run", max_episodes=7)
    assert counted() == (result.episodes + result.closing_episodes, result.steps + result.score_steps)
    assert any("replays" in note for note in result.notes)


def test_stepping_by_hand_is_counted_but_not_limited():
    with sa.Tuner(max_episodes=12, **RUN) as tuner:
        for _ in range(4):
            tuner.step()
    assert counted() == (tuner.episodes, tuner.steps) and tuner.episodes > 12


def test_a_later_variant_that_never_repeats_is_named_and_can_be_resumed():
    variants = {"seeded": {"obeys": True}, "unseeded": {}}
    with pytest.warns(sa.TuningWarning, match="variant 'unseeded' does not repeat"):
        sa.tune(Unseeded, variants=variants, seed=0, workers=1, max_episodes=40, out="run")
        assert sa.tune(Unseeded, resume="run", max_episodes=80).episodes > 60


def test_a_batch_with_one_seed_resumes_exactly_wherever_it_stopped():
    law = sa.Controller(lambda k: lambda seen: int(seen[2] + 0.01 * k * seen[3] > 0), k=sa.Parameter(0.5))
    job = {"env": "CartPole-v1", "policy": law, "vector": 8, "seed": 1, "target": "none", "score_episodes": 0}
    unbroken = sa.tune(max_steps=12_000, max_episode_steps=40, **job)
    for first in (3_000, 5_500, 8_000):
        sa.tune(max_steps=first, max_episode_steps=40, out=f"run {first}", **job)
        assert sa.tune(resume=f"run {first}", policy=law, max_steps=12_000).history.equals(unbroken.history)


def test_a_budget_can_end_at_a_plateau_if_asked():
    job = {"env": "Point-v0", "seed": 0, "workers": 1, "max_episodes": 10_000}
    early = sa.tune(stop_at_plateau=True, out="run", **job)
    assert early.stop_reason == "plateau" and early.episodes < 8_000 and early.mean_return > -1
    assert any("when it no longer gains, or after 10,000 episodes" in note for note in early.notes)
    job["max_episodes"] = early.episodes + 300
    longer = sa.tune(resume="run", stop_at_plateau=False, max_episodes=job["max_episodes"])
    assert longer.stop_reason == "max_episodes"
    assert_same_run(longer, sa.tune(**job))


@pytest.fixture
def budget():
    with sa.Tuner(env_kwargs={"fault": "reward"}, on_error="worst", **RUN) as tuner:
        yield run_of(tuner).budget


def play(budget, *seeds, **more):
    return budget.play("a test", budget.batch(np.zeros((len(seeds), 2)), list(seeds), None, **more))


def test_episodes_that_must_be_played_together_are_not_begun_without_a_step_for_each(budget):
    budget.limits = Limits(steps=2)
    with pytest.raises(BudgetSpent):
        play(budget, 1, 2, 3, side_by_side=True)
    assert counted() == (0, 0)


def test_what_is_played_apart_shows_only_in_what_was_seen(budget):
    play(budget, 6, 7, 8)
    budget.limits = Limits(episodes=3)
    with budget.apart():
        play(budget, 14, 15)
    assert (budget.state.episodes, budget.state.failures) == (3, 1)
    assert (budget.seen().resets, budget.seen().steps) == counted()


def test_the_replay_of_a_worker_that_started_in_the_background_is_seen(budget):
    started = Future()
    started.set_result(Report(Tally(resets=1, steps=5), {}))
    budget.dispatcher._starting = [started]
    assert budget.seen() == Tally(resets=1, steps=5)


@pytest.mark.parametrize(("limit", "sizes"), [("max_episodes", range(40, 48)), ("max_steps", range(1000, 1080, 10))])
def test_room_is_kept_for_a_last_check(limit, sizes):
    for size in sizes:
        result = sa.tune("SA/Process-v0", seed=0, workers=1, max_episode_steps=10, score_episodes=0, **{limit: size})
        assert result.episodes - result.history["episodes"].iloc[-1] >= 4  # both policies, on two seeds or more
