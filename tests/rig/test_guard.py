"""Whoever drives a device, and however that ends, it is left safe and nothing steps it afterwards."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from devices import JOB, START, Oven
from support import ENVIRONMENT, wait_for

import sa_control as sa
from sa_control.app.cli.main import main
from sa_control.core.rollout import device

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
STEPS, TIMEOUT = 12, 0.3
GUARDS = {"interlocks": ["core <= 500"], "max_episodes": 2}


class Bench:
    """The hardware behind every instance of `Wired`. It ends an episode in one way, at one step."""

    def __init__(self, ending=None, at=(0, 0)):
        self.ending, self.at = ending, at
        self.events, self.power, self.has_struck = [], 0.0, False

    def assert_safe(self):
        wait_for(lambda: not device._unsettled, 5)
        assert self.power == 0
        # A call that hangs may drive the device once more, when it returns late.
        assert re.fullmatch(r"(safe|close|reset(step)*(late)?safe(latesafe)?)*", "".join(self.events)), self.events
        assert "closelate" not in "".join(self.events)


class Wired(Oven):
    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 5}
    bench, steps = Bench(), STEPS

    def __init__(self, render_mode=None):
        super().__init__()
        self.render_mode = render_mode

    def note(self, event):
        if event != "open":
            self.bench.events.append(event)

    def make_safe(self):
        self.bench.power = 0.0
        super().make_safe()

    def render(self):
        return np.zeros((8, 8, 3), np.uint8)

    @property
    def is_due(self):
        return (self.bench.events.count("reset"), self.time) == self.bench.at

    def misbehave(self):
        bench = self.bench
        bench.power = 50.0  # in a reset too
        if not self.is_due:
            return
        bench.has_struck = True
        if bench.ending == "error":
            raise OSError("the cable is out")
        if bench.ending.startswith("SIG"):
            os.kill(os.getpid(), getattr(signal, bench.ending))
            time.sleep(0.01)
        if bench.ending == "hang":
            try:
                time.sleep(TIMEOUT + 0.3)
            finally:
                bench.power = 50.0
                bench.events.append("late")

    def step(self, action):
        seen, reward, _, is_over, info = super().step(action)
        ending = self.bench.ending if self.is_due else None
        seen = seen * np.nan if ending == "no reading" else seen
        return seen, reward, ending == "trip", is_over, {"core": 900} if ending == "interlock" else info


gym.register("Wired-v0", Wired)


def evaluated(*flags):
    return lambda: main(["evaluate", "run", "--episodes", "2", "--quiet", *flags])


ENTRIES = {
    "tune": lambda: sa.tune(config="run"),
    "resume": lambda: sa.tune(resume="run", max_episodes=3),
    "init": lambda: sa.tune(init="run", max_episodes=2),
    "init with the class": lambda: sa.tune(Wired, init="run", max_episodes=2),
    "evaluate": lambda: sa.evaluate("run", episodes=2),
    "render": evaluated("--render"),
    "video": evaluated("--video", "run.gif"),
}
AT_A_STEP = ["interlock", "trip", "no reading"]
AT_ANY_CALL = ["error", "SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP"]
ENDINGS = [(each, timeout) for each in AT_A_STEP + AT_ANY_CALL for timeout in (None, 60)] + [("hang", TIMEOUT)]


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_run_that_ends_at_a_random_step_in_any_way_leaves_the_device_safe(entry, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    rng = np.random.default_rng(list(entry.encode()))
    for number, (ending, timeout) in enumerate(ENDINGS):
        Path(str(number)).mkdir()
        with contextlib.chdir(str(number)):
            Wired.bench = Bench()
            sa.tune("Wired-v0", **JOB, **GUARDS, episode_timeout=timeout, out="run", callback=lambda _: True)
            episode, step = rng.integers(1, 3), rng.integers(ending in AT_A_STEP, STEPS)
            Wired.bench = bench = Bench(ending, (episode, step))
            with contextlib.suppress(sa.EpisodeError, KeyboardInterrupt, SystemExit):
                ENTRIES[entry]()
        bench.assert_safe()
        lengths = [each.count("step") for each in "".join(bench.events).split("reset")[1:]]
        assert bench.has_struck and lengths[episode - 1] <= step + (timeout is not None and "SIG" in ending) * STEPS
        goes_on = ending in AT_A_STEP and entry not in ("evaluate", "render", "video")
        assert len(lengths) == (2 if goes_on else episode), (ending, timeout)


IN_A_THREAD = """
import os, signal, sys, threading, time, devices, sa_control as sa
ending, step = sys.argv[1], int(sys.argv[2])
reached = threading.Event()
class Slow(devices.Oven):
    def misbehave(self):
        time.sleep(0.01)
        if self.time == step:
            reached.set()
def run():
    if sys.argv[3] == "tune":
        sa.tune(Slow(log="log"), **devices.JOB, max_episodes=9)
    else:
        sa.evaluate(sa.tune(devices.Oven(), **devices.JOB, max_episodes=1).policy, Slow(log="log"))
thread = threading.Thread(target=run, daemon=ending in ("exit", "SIGINT"))
thread.start()
reached.wait()
if ending != "exit":
    os.kill(os.getpid(), getattr(signal, ending))
    thread.join()
"""


@pytest.mark.parametrize("entry", ["tune", "evaluate"])
@pytest.mark.parametrize(("seed", "ending"), list(enumerate(["SIGTERM", "SIGHUP", "SIGINT", "exit"])))
def test_a_run_in_another_thread_is_made_safe_before_the_process_ends(seed, ending, entry):
    step = np.random.default_rng(seed).integers(1, 20)
    ended = subprocess.run(
        [sys.executable, "-c", IN_A_THREAD, ending, str(step), entry], env=ENVIRONMENT, capture_output=True
    )
    assert ended.returncode == (0 if ending == "exit" else -getattr(signal, ending)), ended.stderr
    events = "".join(Path("log").read_text().split())
    assert re.fullmatch(r"openreset(step){1,39}(safe)+", events), events


def test_closing_a_run_from_another_thread_ends_its_episode():
    oven, errors = Oven(), []
    oven.misbehave = lambda: time.sleep(0.01)
    tuner = sa.Tuner(oven, **JOB, max_episodes=3, on_error="worst")

    def run():
        with pytest.raises(sa.EpisodeError, match="ended from outside") as caught:
            tuner.run()
        errors.append(caught)

    (thread := threading.Thread(target=run)).start()
    wait_for(lambda: oven.time > 3)
    tuner.close()
    thread.join()
    assert errors and re.fullmatch("openreset(step){4,39}(safe)+", "".join(oven.events))


def test_a_step_that_swallows_its_interruption_cannot_step_again():
    class Stubborn(Oven):
        def misbehave(self):
            with contextlib.suppress(BaseException):
                time.sleep(0.4 * (self.time == 3))

    with pytest.raises(sa.EpisodeError, match="timeout"):
        sa.tune(oven := Stubborn(), **JOB, max_episodes=2, episode_timeout=0.1)
    assert re.fullmatch("openreset(step){3}(safe){2,}", "".join(oven.events))


def test_no_episode_begins_and_nothing_is_closed_while_a_step_hangs(monkeypatch):
    monkeypatch.setattr(device, "_BEFORE_AN_EPISODE", 0.1)
    monkeypatch.setattr(device, "_BEFORE_CLOSING", 0.1)
    answer = threading.Event()

    class Silent(Oven):
        def misbehave(self):
            if self.time == 2:
                answer.wait(20)

    with pytest.raises(sa.EpisodeError, match="still not returned"):
        sa.tune(Silent, **JOB, env_kwargs={"log": "log"}, max_episodes=3, episode_timeout=0.1, on_error="worst")
    before = Path("log").read_text().split()
    answer.set()
    wait_for(lambda: Path("log").read_text().endswith("close\n"), 5)
    assert before.count("reset") == 1 and Path("log").read_text().split() == [*before, "safe", "close"]


def test_ctrl_c_is_heard_where_it_wakes_no_waiting_thread():
    oven = Oven()
    oven.misbehave = lambda: (oven.time == 3 and signal.raise_signal(signal.SIGINT), time.sleep(0.1))
    with pytest.raises(KeyboardInterrupt):
        sa.tune(oven, **JOB, max_episodes=1, episode_timeout=60)
    assert oven.time < Oven.steps and oven.events[-1] == "safe"


@pytest.mark.parametrize(("limit", "step"), [(None, 5), (40, 5), (40, 39)])
def test_a_trip_is_a_trip_in_the_first_episode_and_just_before_the_end(limit, step):
    class Tripping(Oven):
        def step(self, action):
            seen, reward, _, is_over, info = super().step(action)
            return seen, reward, self.time == step, is_over, info

    result = sa.tune(Tripping(), **JOB, max_episodes=2, max_episode_steps=limit)
    assert [each["ended"] for each in result.rig.episodes] == ["tripped"] * 2 and np.isnan(result.mean_return)
    assert result.rig.episodes[1]["parameters"]["kp"] < START["kp"]
    assert sa.tune(Tripping(), **JOB, max_episodes=1, max_episode_steps=step).rig.episodes[0]["ended"] == "completed"


@pytest.mark.parametrize("cut", [{"max_steps": 25}, {"env_kwargs": {"fault": "SIGINT", "at": (1, 25)}}])
def test_the_steps_of_an_episode_that_was_cut_short_count(cut):
    with contextlib.suppress(KeyboardInterrupt):
        assert sa.tune("Oven-v0", **JOB, max_episodes=1, out="run", **cut).steps == 25
    result = sa.tune(resume="run")
    assert result.steps == result.rig.episodes[0]["steps"] == 25


def test_a_target_counts_only_within_the_limit_on_ms():
    job = JOB | {"policy_kwargs": {"kp": 12, "ki": 0.15, "kd": 5}, "max_episodes": 6, "target": -1e4}
    assert sa.tune(Oven(), **job).episodes == 1
    result = sa.tune(Oven(), **job, max_sensitivity=1.3)
    assert result.episodes > 1 and result.stop_reason == "target" and result.specs_met


@pytest.mark.parametrize("on_error", [None, "worst"])
@pytest.mark.parametrize("step", [0, 7])
def test_a_sensor_with_no_reading_is_named_before_it_uses_up_the_budget(step, on_error):
    oven = Oven()
    sound = oven.error
    oven.error = lambda: sound() * (np.nan if oven.time == step else 1)
    try:
        said = " ".join(sa.tune(oven, **JOB, max_episodes=9, on_error=on_error).notes)
    except sa.EpisodeError as error:
        said = str(error)
    assert oven.resets <= 2 and "observation is not finite" in said and ("reset" if step == 0 else "step 7") in said


def test_a_reset_with_no_reading_is_not_blamed_on_the_gains_of_a_simulator():
    oven = Oven()
    oven.error = lambda: np.array([np.nan])
    with pytest.raises(sa.EpisodeError, match="(?s)At the reset.*observation is not finite"):
        sa.tune(oven, policy="pid", max_episodes=100)
    assert oven.resets == 1


@pytest.mark.parametrize("variants", [None, {"mild": {}, "fierce": {"gain": 30}, "unplayed": {}}])
def test_evaluate_stops_at_the_first_broken_interlock(variants):
    policy = sa.tune("Oven-v0", **JOB, max_episodes=1, interlocks="core <= 90").policy
    with pytest.warns(sa.TuningWarning, match="evaluation stops.*core <= 90"):
        found = sa.evaluate(
            policy, episodes=3, variants=variants, env_kwargs={"gain": 0.6 if variants else 30, "log": "log"}
        )
    assert Path("log").read_text().count("reset") == (4 if variants else 1)
    assert (found.stop_reason, found.specs_met) == ("unsafe", False) and np.isnan(found.mean_return)


def test_evaluate_stops_at_a_stuck_sensor():
    policy, oven = sa.tune(Oven(), **JOB, max_episodes=1).policy, Oven()
    oven.error = lambda: np.array([0.5])
    assert sa.evaluate(policy, oven).stop_reason == "unsafe" and oven.resets == 1


def test_a_run_that_has_asked_asks_again_when_it_is_resumed(capfd):
    sa.tune("Oven-v0", **JOB, max_episodes=1, approve=lambda _: True, env_kwargs={"log": "log"}, out="run")
    resume = ["tune", "--resume", "run", "--max-episodes", "2"]
    assert main(resume) == 2 and "--no-ask" in capfd.readouterr().err and Path("log").read_text().count("reset") == 1
    assert main([*resume, "--no-ask"]) == 0 and Path("log").read_text().count("reset") == 2
