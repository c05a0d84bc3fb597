"""The exported C in single precision, and its change from manual to automatic."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sa_control as sa

PLANT = {"num": [1], "den": [50, 1], "dt": 1, "duration": 100}
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wdouble-promotion", "-Wfloat-conversion", "-O2"]


def policy_of(env="SA/Plant-v1", **settings):
    with sa.Tuner(env, seed=0, workers=1, **settings) as tuner:
        return tuner.policy


class Board:
    def __init__(self, policy, precision, stem="loop"):
        sa.export(policy, f"{stem}.c", precision=precision)
        subprocess.run(["cc", *STRICT, "-shared", "-fPIC", f"{stem}.c", "-o", f"{stem}.so", "-lm"], check=True)
        self.library, self.stem = ctypes.CDLL(str(Path(f"{stem}.so").absolute())), stem
        self.state, self.type = (ctypes.c_double * 64)(), np.float32 if precision == "single" else float
        self.library[f"{stem}_reset"](self.state)

    def call(self, name, seen, action=0.0):
        seen, action = np.array(seen, self.type), np.array([action], self.type)
        self.library[f"{self.stem}_{name}"](self.state, seen.ctypes, action.ctypes)
        return float(action[0])


POLICIES = {
    "pid": lambda: policy_of(env_kwargs=PLANT, policy_kwargs={"set_point_weight": 0.3, "derivative_on": "measurement"}),
    "feedback": lambda: policy_of("SA/LQR-v0"),
    "choice": lambda: policy_of("CartPole-v1", policy="mlp:4"),
    "memory": lambda: policy_of("Pendulum-v1", policy="rnn:3"),
}


@pytest.mark.parametrize("name", POLICIES)
def test_single_precision_has_no_doubles_and_compiles_for_an_arduino(name):
    Board(POLICIES[name](), "single")
    assert "double" not in Path("loop.c").read_text() + Path("loop.h").read_text()
    if not shutil.which("avr-gcc"):
        pytest.skip("needs Debian's gcc-avr and avr-libc")
    for precision in ("single", "double"):
        sa.export(POLICIES[name](), "loop.c", precision=precision)
        subprocess.run(["avr-gcc", "-mmcu=atmega328p", "-std=gnu11", "-Werror=implicit", "-c", "loop.c"], check=True)


def test_a_slow_integral_does_not_stall_in_single_precision():
    board = Board(policy_of(env_kwargs=PLANT, policy_kwargs={"kp": 1, "ki": 1e-7, "kd": 0}), "single")
    board.call("track", [1, 0, 1], 50.0)
    last = [board.call("act", [1, 0, 1]) for _ in range(20_000)][-1]
    assert last - 50 == pytest.approx(20_000e-7, rel=0.01)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("more", [{}, {"integral_low": -1, "integral_high": 1}, {"set_point_weight": 0.2, "bias": 5}])
def test_the_change_to_automatic_is_an_ordinary_step(precision, more):
    values = {"kp": 3, "ki": 0.05, "kd": 4}
    board = Board(policy_of(env_kwargs=PLANT, policy_kwargs=values | more), precision)
    always = policy_of(env_kwargs=PLANT, policy_kwargs=values)
    readings = [np.array([-5 + np.sin(step / 5), 0, 7]) for step in range(31)]
    for each in readings[:-1]:
        board.call("track", each, 60.0)
    ordinary = np.diff([always(each)[0] for each in readings])[-1]
    assert board.call("act", readings[-1]) - 60 == pytest.approx(ordinary, abs=1e-4)


def test_in_single_precision_the_change_to_automatic_is_rounded_only_once():
    board = Board(policy_of(env_kwargs=PLANT, policy_kwargs={"kp": 0.5, "ki": 1e-5, "kd": 0}), "single")
    for error in np.random.default_rng(0).uniform(-20, 20, 50).astype(np.float32).tolist():
        board.call("track", [error, 0, error], 40.0)
        move = board.call("act", [error, 0, error]) - 40
        assert move == pytest.approx(1e-5 * error * PLANT["dt"], abs=0.65 * 2.0**-18)  # of a count at 40


def test_a_bad_reading_in_manual_leaves_no_bump():
    board = Board(policy_of(env_kwargs=PLANT, policy_kwargs={"kp": 3, "ki": 0.05, "kd": 4}), "single")
    board.call("track", [2, 0, 2], 20.0)
    board.call("track", [np.nan, 0, 2], 30.0)
    assert board.call("act", [2, 0, 2]) == pytest.approx(30.1)


@pytest.mark.parametrize(("out", "precision"), [("loop.py", "single"), ("loop.c", "half")])
def test_a_precision_that_does_not_apply_is_refused(out, precision):
    with pytest.raises(sa.UsageError, match="precision"):
        sa.export(POLICIES["pid"](), out, precision=precision)


def test_a_gain_beyond_a_float_is_refused():
    with pytest.raises(sa.UsageError, match="too large for single"):
        sa.export(policy_of(env_kwargs=PLANT, policy_kwargs={"kp": 1e40}), "loop.c", precision="single")
