"""Logs of the batch's plants as a test would give them: with noise, quantisation and drift, and some under feedback."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from process_batch import simc

from sa_envs.plant import Plant, PlantV1

INPUTS = ("step", "steps", "random on-off", "sine", "relay feedback", "PI feedback")
DRIFTS = ("none", "ramp", "random walk")
NOISES, QUANTA, DRIFT = (0.003, 0.01, 0.03), (0.0, 0.003, 0.01), 0.05  # shares of the output's range
RESPONSES = {"step": 1.5, "steps": 4, "random on-off": 5, "sine": 5, "relay feedback": 4, "PI feedback": 4}
FEWEST_ROWS, MOST_ROWS = 300, 6000
USUAL_INPUT, USUAL_OUTPUT, MOVE = 40.0, 60.0, 10.0

Law = Callable[[int, float], float]  # from the row and the measured change of the output, to that of the input


class Made(NamedTuple):
    frame: pd.DataFrame
    inputs: str
    noise: float
    drift: str


def law_of(kind: str, plant: dict[str, Any], dt: float, rows: int, rng: np.random.Generator) -> Law:
    first, times = rows // 15, np.arange(rows)
    levels = np.array([1, -0.6, 0.5, -0.2])[np.minimum(3, 4 * (times - first) // (rows - first))] * (times >= first)
    kp, ki, _ = simc(plant, dt)
    if kind == "PI feedback":  # a sluggish loop, as one finds it
        integral = 0.0

        def law(row: int, output: float) -> float:
            nonlocal integral
            error = MOVE / kp * 2 * levels[row] - output
            integral += 0.3 * ki * dt * error
            return 0.4 * kp * error + integral

        return law
    if kind == "relay feedback":
        size = min(MOVE / kp, MOVE * abs(plant["num"][-1] / (plant["den"][-1] or 1e-9)) / 2)
        return lambda row, output: MOVE * np.sign(size * levels[row] - output) * (row >= first)
    inputs = {
        "step": 1.0 * (times >= first),
        "steps": levels,
        "random on-off": rng.choice([-1.0, 1.0], 40)[40 * times // rows] * (times >= first),
        "sine": np.sin(math.tau * 4 * np.maximum(0, times - first) / rows),
    }[kind]
    return lambda row, _: MOVE * inputs[row]


def made_log(plant: dict[str, Any], seed: int, kind: str) -> Made:
    """The log is sampled up to twice as fast as `SA/Plant-v1` would, and lasts some of that plant's responses."""
    rng = np.random.default_rng(seed)
    chosen = PlantV1(**plant).metadata["chosen_kwargs"]
    length = RESPONSES[kind] * chosen["duration"] / 2
    dt = max(min(chosen["dt"] / rng.choice([1, 2]), length / FEWEST_ROWS), length / MOST_ROWS)
    dt, noise, quantum, drift = float(f"{dt:.2g}"), rng.choice(NOISES), rng.choice(QUANTA), rng.choice(DRIFTS)
    rows, input_seed = round(length / dt), rng.integers(2**32)
    walk = np.cumsum(rng.standard_normal(rows))
    drifts = {"none": np.zeros(rows), "ramp": rng.choice([-1, 1]) * np.linspace(0, 1, rows), "random walk": walk}[drift]
    upsets = noise * rng.standard_normal(rows) + DRIFT * drifts / (np.ptp(drifts) or 1)

    def played(size: float) -> np.ndarray:
        simulator = Plant(**plant, dt=dt, duration=rows * dt)
        law, (output,), found = law_of(kind, plant, dt, rows, np.random.default_rng(input_seed)), simulator.start(), []
        for row in range(rows):
            measured = output + size * upsets[row]
            measured = size * quantum * round(measured / (size * quantum)) if size * quantum else measured
            found.append((row * dt, USUAL_INPUT + (move := law(row, measured)), USUAL_OUTPUT + measured))
            (output,) = simulator.advance([move])
        return np.array(found)

    frame = pd.DataFrame(played(np.ptp(played(0.0)[:, 2])), columns=["time (s)", "u", "y"])
    return Made(frame, kind, float(noise), str(drift))


def two_point_fit(frame: pd.DataFrame) -> dict[str, Any]:
    """A lag and dead time from when a step's response passes 28% and 63%, on a running mean."""
    times, inputs, outputs = frame.to_numpy().T
    step = int(np.argmax(inputs != inputs[0]))
    smooth = pd.Series(outputs).rolling(max(1, len(times) // 100), center=True, min_periods=1).mean().to_numpy()
    before, after = outputs[:step].mean(), outputs[-len(times) // 10 :].mean()
    early, late = (times[step:][np.argmax((smooth[step:] - before) / (after - before) >= at)] for at in (0.283, 0.632))
    lag = max(1.5 * (late - early), times[1] / 10)
    gain = (after - before) / (inputs[-1] - inputs[0])
    return {"num": [gain], "den": [lag, 1], "dead_time": max(0.0, late - times[step] - lag)}
