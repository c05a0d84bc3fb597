"""However a rig's run ends, the device is safe, every reset is counted, and the run can be resumed."""

import functools
import os
import pty
import re
import signal
import subprocess
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from devices import JOB, START, Oven
from support import COMMAND, ENVIRONMENT, command

import sa_control as sa

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
FLAGS = ["tune", "--env", "devices:Oven-v0", "--policy", "pid", "--rig", "--max-episodes", "4", "--out", "run"]


def is_safe_after_each_episode(events):
    return re.fullmatch(r"(open|close|safe|reset(step)*safe)*", "".join(events))


def assert_resumes(oven, resets_before):
    oven.fault = None
    result = sa.tune(oven, resume="run")
    assert resets_before + oven.resets == result.episodes == len(result.rig.episodes) == 4
    assert is_safe_after_each_episode(oven.events)
    return result


@pytest.mark.parametrize("at", [(1, 0), (1, 5), (3, 0), (3, 40)])
@pytest.mark.parametrize(
    ("fault", "raised"), [("error", sa.EpisodeError), ("SIGINT", KeyboardInterrupt), ("SIGTERM", SystemExit)]
)
def test_an_interrupted_episode(fault, raised, at):
    oven = Oven(fault=fault, at=at)
    with pytest.raises(raised):
        sa.tune(oven, **JOB, max_episodes=4, out="run")
    assert not oven.power and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    episodes = assert_resumes(oven, 0).rig.episodes
    assert episodes[at[0] - 1]["ended"] == ("failed" if fault == "error" else "interrupted")
    assert at[0] == 1 or episodes[3]["parameters"] != episodes[2]["parameters"]


@pytest.mark.parametrize(
    "stage",
    [
        "models.plant_model.PlantModel.__init__",
        "models.modelling.model_search",
        "models.modelling.Modelling.note",
        "app.tuner.result_of",
    ],
)
def test_an_interrupt_between_episodes_loses_none(stage, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    oven = Oven()
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(f"sa_control.{stage}", interrupt)
        sa.tune(oven, **JOB, max_episodes=4, out="run")
    assert {each["ended"] for each in assert_resumes(oven, 0).rig.episodes} == {"completed"}


def test_a_killed_process_has_saved_each_episode_and_counted_the_last():
    ended = command(*FLAGS, "--env-kwargs", '{"fault": "SIGKILL", "log": "log"}')
    assert ended.returncode == -signal.SIGKILL
    with np.load("run/recorded_steps.npz") as steps:
        assert len(steps["reward"]) == 2 * Oven.steps
    assert sa.tune(resume="run").episodes == Path("log").read_text().count("reset") == 4


def test_a_timeout_and_failures_keep_to_one_instance():
    result = sa.tune(
        Oven, **JOB, max_episodes=4, env_kwargs={"fault": "hang", "log": "log"}, episode_timeout=0.5, on_error="worst"
    )
    events = Path("log").read_text().split()
    assert result.failures == events.count("open") == 1 and is_safe_after_each_episode(events)


def test_a_signal_waits_for_make_safe_and_its_failure_stops_the_run():
    class Slow(Oven):
        def make_safe(self):
            signal.raise_signal(signal.SIGINT)
            super().make_safe()

    class Stuck(Oven):
        def make_safe(self):
            raise OSError("no answer")

    with pytest.raises(KeyboardInterrupt):
        sa.tune(gym.wrappers.TimeLimit(oven := Slow(), 20), **JOB, max_episodes=4)
    assert oven.resets == 1 and not oven.power
    with pytest.raises(sa.EpisodeError, match="MAY NOT BE SAFE"):
        sa.tune(oven := Stuck(), **JOB, max_episodes=4, on_error="worst")
    assert oven.resets == 1


def test_a_device_without_make_safe_is_warned_about_before_it_is_run():
    class Bare(Oven):
        make_safe = None

    with pytest.warns(sa.TuningWarning, match="no make_safe"):
        sa.Tuner(Bare(), **JOB, max_episodes=1).close()


def test_the_budget_is_hard_for_a_callback_a_resume_and_a_caller_who_steps():
    oven = Oven()
    sa.tune(oven, **JOB, max_episodes=3, out="run", callback=lambda tuner: tuner.episodes == 2)
    assert oven.resets == 2
    with sa.Tuner(oven, resume="run") as tuner:
        tuner.step()
        with pytest.raises(sa.UsageError, match="max_episodes"):
            tuner.step()
    assert sa.tune(oven, resume="run").episodes == oven.resets == 3 and oven.events[-1] == "safe"


@pytest.mark.parametrize("allowed", [0, 2])
def test_only_approved_gains_are_played_and_a_refusal_can_be_resumed(allowed):
    oven, asked = Oven(), []

    def approve(parameters):
        assert oven.resets == len(asked)
        asked.append(parameters)
        return len(asked) <= allowed

    result = sa.tune(oven, **JOB, max_episodes=4, interlocks=["heat <= 50"], approve=approve, out="run")
    assert (result.stop_reason, oven.resets) == ("declined", allowed) and oven.events[-1] == "safe"
    assert [each["parameters"] for each in result.rig.episodes] == asked[:-1] and asked[0] == START
    assert result.parameters == asked[max(0, allowed - 1)]
    if allowed:
        assert asked[1].predicted_return == pytest.approx(result.mean_return, rel=0.3) and asked[1].margins.stable
        assert asked[1].peaks["heat <= 50"] == pytest.approx(result.rig.episodes[1]["peaks"]["heat <= 50"], abs=1.5)
        with pytest.warns(sa.TuningWarning, match="unasked"):
            sa.Tuner(oven, resume="run").close()
    assert_resumes(oven, 0)


@pytest.mark.parametrize("answer", ["no", 65536, [False]])
def test_an_answer_that_is_no_truth_value_plays_nothing(answer):
    oven, answers = Oven(), iter([np.True_, answer])
    with pytest.raises(sa.UsageError, match="True or False"):
        sa.tune(oven, **JOB, max_episodes=4, approve=lambda _: next(answers), out="run")
    assert oven.resets == 1
    assert_resumes(oven, 0)


@pytest.mark.parametrize(
    ("episode", "step", "reading"), [(1, 0, 0.5), (3, 0, 0.5), (3, 0, -0.5), (1, 25, 4), (3, 4, 60)]
)
def test_a_stuck_sensor_stops_the_run_and_its_episode_is_not_believed(episode, step, reading):
    oven = Oven()
    sound = oven.error
    oven.error = lambda: np.array([reading]) if oven.resets == episode and oven.time >= step else sound()
    with pytest.warns(sa.TuningWarning, match=f"episode {episode} a reading stood still"):
        result = sa.tune(oven, **JOB, max_episodes=4, out="run")
    assert (result.stop_reason, oven.resets, result.rig.episodes[-1]["ended"]) == ("unsafe", episode, "no response")
    resumed = assert_resumes(oven, 0)
    assert resumed.start_return < resumed.mean_return < -0.5 * oven.steps  # which the stuck reading gave


def test_a_stuck_sensor_is_noticed_beside_one_that_works():
    oven = Oven()
    oven.observation_space, sound = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64), oven.error
    oven.error = lambda: np.r_[0.5, sound()]
    assert sa.tune(oven, **JOB, max_episodes=4).stop_reason == "unsafe" and oven.resets == 1


@pytest.mark.parametrize(
    ("quantum", "gain"), [(0.5, 0.6), (2, 0.6), (1e-3, 0.2)], ids=["coarse", "coarser", "too weak"]
)
def test_a_reading_that_has_settled_is_not_taken_for_a_stuck_one(quantum, gain):
    oven = Oven(gain)
    oven.steps, oven.error = 150, lambda: quantum * np.round([(45 - oven.heat) / quantum])
    result = sa.tune(oven, **JOB, max_episodes=4, out="run")
    assert {each["ended"] for each in result.rig.episodes} == {"completed"}
    assert not np.ptp(np.load("run/recorded_steps.npz")["observation"][140:150])


def test_a_make_safe_with_arguments_is_refused_on_a_rig_and_left_alone_elsewhere():
    class Filtering(Oven):
        def make_safe(self, action):
            raise AssertionError

    class Selfless(Oven):
        def make_safe():
            pass

    for oven in (Filtering(), Selfless()):
        with pytest.raises(sa.UsageError, match="without arguments"):
            sa.tune(oven, **JOB, max_episodes=4)
        assert not oven.resets
    assert not sa.tune(Filtering, policy="pid", policy_kwargs=START, seed=0, max_episodes=30).failures


def test_a_make_safe_that_is_decorated_or_has_no_signature_is_called():
    def with_port(method):
        return functools.wraps(method)(lambda self: method(self, "port"))

    class Compiled:
        __signature__ = "unreadable"

        def __call__(self, oven):
            oven.note("safe")

    class Decorated(Oven):
        @with_port
        def make_safe(self, port):
            self.note("safe")

    bound = Oven()
    bound.make_safe = types.MethodType(Compiled(), bound)
    for oven in (Decorated(), bound):
        sa.tune(oven, **JOB, max_episodes=1)
        assert oven.events[-1] == "safe"


def test_a_reading_that_is_not_finite_is_reported():
    oven = Oven()
    sound = oven.error
    oven.error = lambda: sound() * (np.nan if (oven.resets, oven.time) == (2, 5) else 1)
    with pytest.warns(sa.TuningWarning, match="Episode 2 failed"):
        sa.tune(oven, **JOB, max_episodes=2)


def test_ask_needs_a_terminal_and_takes_only_yes():
    refused = subprocess.run([*COMMAND, *FLAGS, "--ask"], input="y\n", capture_output=True, text=True, env=ENVIRONMENT)
    assert refused.returncode == 2 and "needs a terminal" in refused.stderr and not Path("run").exists()
    ours, theirs = pty.openpty()
    os.write(ours, b"y\n\n")
    words = [*COMMAND, *FLAGS, "--ask", "--interlock", "core <= 90", "--policy-kwargs", '{"kp": 2, "ki": 0.02}']
    ended = subprocess.run(words, stdin=theirs, capture_output=True, text=True, env=ENVIRONMENT, timeout=60)
    os.close(ours), os.close(theirs)
    assert re.search(r"Episode 2.*Return.*Peak.*Ms.*\[y/N\]", ended.stderr, re.DOTALL), ended.stderr
    assert ended.returncode == 0 and "declined" in ended.stdout and "--resume run --ask" in ended.stdout
