import builtins
import json
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import LAGS, Point

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.app.tuner import run_of
from sa_control.core.common import files
from sa_control.core.settings.config import read_config
from sa_control.core.tuning import writer

RUN = {"seed": 0, "workers": 1}


class Trip(gym.Env):
    """Each step costs, and too large an action ends the episode for less."""

    observation_space = action_space = gym.spaces.Box(-100, 100, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.load = self.np_random.uniform(0.9, 1.1)
        return np.ones(1), {}

    def step(self, action):
        trips = action[0] > 3
        return np.ones(1), -10.0 if trips else -0.1 * self.load / (1 + 0.1 * abs(action[0])), trips, False, {}


def constant(**parameters):
    return sa.Controller(lambda k: lambda _: [k], **parameters)


def test_a_budget_holds_and_a_trip_is_reported():
    with pytest.warns(sa.TuningWarning, match="ends its episodes early"):
        result = sa.tune(
            Trip, policy=constant(k=sa.Parameter(0.5, log=True)), max_episode_steps=500, max_steps=12_000, **RUN
        )
    assert result.steps <= 12_000


@pytest.mark.parametrize("budget", [1500, 4000, 9000])
def test_a_confirmation_cannot_overrun_the_budget(budget):
    result = sa.tune("CartPole-v1", max_steps=budget, **RUN)
    assert result.steps <= budget


def test_the_final_score_takes_what_its_precision_needs():
    exact, noisy = (
        sa.tune("SA/Plant-v0", env_kwargs=LAGS, max_episodes=100, **RUN),
        sa.tune("SA/Process-v0", max_episodes=100, **RUN),
    )
    assert (exact.score_episodes, exact.standard_error) == (2, 0) and noisy.score_episodes >= 10
    with sa.Tuner("SA/Plant-v0", env_kwargs=LAGS) as untuned:
        assert exact.start_return == pytest.approx(sa.evaluate(untuned.policy, episodes=1).mean_return)
    assert exact.score_steps == 100 * exact.closing_episodes and exact.mean_return > exact.start_return
    assert sa.tune("Point-v0", max_steps=400, **RUN).start_return is None


def test_a_threshold_is_no_target_for_episodes_of_another_length():
    for env in (
        {"env": "MountainCar-v0", "max_episode_steps": 50},
        {"env": lambda: gym.make("MountainCar-v0", max_episode_steps=50)},
    ):
        with pytest.warns(sa.TuningWarning, match="no signal"):
            result = sa.tune(max_steps=3000, **env, **RUN)
        assert result.stop_reason == "max_steps" and any("no target" in note for note in result.notes)


def test_a_start_that_cannot_be_beaten_is_handed_back():
    class Peak(Trip):
        def step(self, action):
            return np.ones(1), -abs(action[0] - 1), True, False, {}

    result = sa.tune(Peak, "1spsa", constant(k=sa.Parameter(1.0, log=True)), max_episodes=40, **RUN)
    assert result.parameters == {"k": 1} and any("handed back" in note for note in result.notes)


def test_ranges_are_trusted_only_if_episodes_bear_them_out():
    class Cliff(Trip):
        """A parabola near the optimum, and far steeper before its ranges end."""

        def step(self, action):
            gap = abs(action[0] - 1)
            return np.ones(1), -1000 - gap**2 - 1e3 * max(0, gap - 4), True, False, {}

    found = sa.tune(Cliff, policy=constant(k=sa.Parameter(0.5)), max_episodes=100, **RUN).sensitivity
    assert found.ranges["k"] and not found.trusted and "Played" in found.note


def test_a_run_without_a_target_or_a_budget_stops_when_it_stops_gaining():
    result = sa.tune("Point-v0", **RUN)
    assert result.stop_reason == "plateau" and result.mean_return > -1 and result.episodes < 10_000
    assert sa.tune("Point-v0", max_episodes=result.episodes + 300, **RUN).stop_reason == "max_episodes"


def test_nested_observations_are_drawn_against_time():
    def nested():
        space = gym.spaces.Dict(tank=gym.spaces.Box(-np.inf, np.inf, (3,)), mode=gym.spaces.Discrete(2))
        return gym.wrappers.TransformObservation(
            gym.make("SA/Process-v0"), lambda seen: {"tank": seen, "mode": 1}, space
        )

    kwargs = {"error_index": 1}
    sa.tune(nested, policy_kwargs=kwargs, max_episodes=20, out="run", **RUN)
    traces = json.loads(Path("run/result.json").read_text())["trajectories"]
    assert list(traces) == ["before", "after"] and traces["after"]["dt"] == 0.5 and len(traces["after"]["signals"]) == 5
    assert sa.report("run") and Path("run/trajectories.png").exists()


def test_the_summary_shows_before_after_and_the_report_the_bookkeeping(capfd):
    flags = "--env SA/Process-v0 --algo 2rdsa-lex-dp --max-episodes 60 --seed 0 --out run"
    assert main(["tune", *flags.split()]) == 0
    printed = "".join(capfd.readouterr())
    assert all(word in printed for word in ("Before", "Stopped", "Used", "Policy", "Next", "Kc =", "Ti =", "Td ="))
    stored, page = Path("run/result.json").read_text(), sa.report("run").read_text()
    for words in ("Counted apart", "distinct rows"):
        assert words in stored and words in page and words not in printed
    assert "Scoring" in page and "Scoring" not in printed


def test_a_spreadsheet_costs_no_rows(monkeypatch):
    def go(updates):
        for _ in range(updates):
            tuner.step()
        tuner.close()

    def locked(real):
        def refuse(*arguments, **more):
            if any(str(each).endswith("history.csv") for each in arguments):
                raise PermissionError(13, "in use")
            return real(*arguments, **more)

        return refuse

    tuner = sa.Tuner(Point, out="run", **RUN)
    go(2)
    stale = Path("run/history.csv").read_text()
    go(2)
    Path("run/history.csv").write_text(stale.replace(",", ";"))
    go(1)
    assert pd.read_csv("run/history.csv")["update"].tolist() == [1, 2, 3, 4, 5]
    with monkeypatch.context() as patch, pytest.warns(sa.TuningWarning, match="locked"):
        patch.setattr(builtins, "open", locked(open)), patch.setattr(os, "replace", locked(os.replace))
        go(1), go(1)
    go(1)
    assert len(pd.read_csv("run/history.csv")) == 8


def test_a_config_may_be_in_windows_1252():
    Path("config.toml").write_bytes("# Größe in µm\nseed = 3".encode("cp1252"))
    assert read_config("config.toml").settings == {"seed": 3}
    Path("config.toml").write_bytes('env = "Größe-v0"\n'.encode("cp1252"))
    assert read_config("config.toml").settings == {"env": "Größe-v0"}


def test_slow_saves_do_not_put_off_the_next_without_limit(monkeypatch):
    with sa.Tuner(Point, out="run", **RUN) as tuner:
        tuner.step()
        run_of(tuner).save()
        clock = iter([0.0, 0.0, 10.0, 10.0 + 31])  # the save takes ten seconds
        with monkeypatch.context() as patch:
            patch.setattr(writer, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
            run_of(tuner).save()
            assert run_of(tuner).writer.due


def test_nothing_is_written_that_could_not_be_read(monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(sa.UsageError, match="can be read back"):
        sa.optimizer("1spsa", np.ones(500)).save("state.json")
    assert not list(Path().iterdir())
