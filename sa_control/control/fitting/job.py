"""The job that tunes a PID for a fitted model and its alternatives, as a short TOML file to read and edit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.control.fitting.findings import Findings
from sa_control.control.fitting.frequencies import crossover
from sa_control.control.fitting.models import ProcessModel
from sa_control.control.fitting.wording import formula
from sa_control.control.logs.log import Log
from sa_control.control.logs.notes import in_words, rounded

ActuatorLimits = tuple[float, float]

_RADIANS_TO_SETTLE = 25.0  # at the crossover, for each of the two steps; a robust loop takes less than half of that
_MOST_RADIANS = 50.0  # likewise, at most; the plant alone need not settle if it is slower still
_MOST_EPISODE_STEPS = 4000  # more would only slow the tuning
_MOST_KICK = 3.0  # times the actuator's room, that the step asks for at first; brief saturation is harmless
_MOST_STEADY_MOVE = 0.5  # of that room in the end, so that the set point can be reached
_MOST_OF_RANGE = 0.7  # of the way to the end of the sensor's range, that the set point steps
_EPISODES_PER_MODEL = 80  # the step test does most of the work, and more seldom gain a percent
_CHATTER_COST = 0.5  # the plant's own 2 would take a third more error, at a noise of only 1%
_WRITTEN_DIGITS = 5  # of a number in the job; no log tells a model more exactly


def job_text(findings: Findings, limits: ActuatorLimits | None, source: str, warnings: Sequence[str]) -> str:
    """Return the job. The user's names are only in comments, where they are quoted."""
    log = findings.simulation.log
    alternatives = findings.alternatives.models
    dt, duration = _timing(findings)
    operating_input, operating_output = _operating_point(findings, limits)
    step = _within_range(_set_point_step(findings, dt, operating_input, limits), operating_output, log)
    period = _period(log)
    slower = f"; the log's {in_words(period)} would only slow the tuning" if dt > 1.5 * period else ", as in the log"
    plant: dict[str, tuple[Any, str]] = {name: (value, "") for name, value in _arguments(findings.model).items()}
    plant |= {
        "dt": (dt, f"the controller's period in seconds{slower}"),
        "duration": (duration, "of an episode: a set-point step, and then a load step"),
        "operating_input": (operating_input, "holds the output at operating_output"),
        "operating_output": (operating_output, ""),
        "set_point": (_beside(operating_output + step, step), ""),
        "sensor_noise": (rounded(findings.simulation.noise, 2), "its standard deviation"),
        "chatter_cost": (_CHATTER_COST, "raise it for a calmer actuator, and a slower loop"),
    }
    if limits:
        plant |= {"low": (limits[0], "the actuator's limits"), "high": (limits[1], "")}
    lines = [
        f"# A PID from {log.output_name!r} to {log.input_name!r}, for the model of {source!r}.",
        *(f"# WARNING: {_printable(each)}" for each in warnings),
        'env = "SA/Plant-v1"',
        "max_sensitivity = 1.6 # 1.4 is more cautious, and 2 quicker",
        '# specs = ["overshoot <= 0.1"]',
        f"max_episodes = {_EPISODES_PER_MODEL * (1 + len(alternatives))} # raise it if you add specs",
        "seed = 0",
        "",
        f"[env_kwargs] # {formula(findings.model)}",
        *(f"{name} = {value}" + (f" # {words}" if words else "") for name, (value, words) in plant.items()),
        *([] if limits else ["# low = 0 # the actuator's limits are not known", "# high = 100"]),
        "",
        "[policy_kwargs]",
        f"bias = {operating_input} # the PID's output at no error",
    ]
    if alternatives:
        lines += ["", "[variants] # models that the log cannot rule out; the gains must hold for each", "best = {}"]
        lines += [f"{name} = {_inline(_arguments(each))}" for name, each in alternatives.items()]
    return "\n".join(lines) + "\n"


def _period(log: Log) -> float:
    """Return how often the output was measured."""
    return max(log.dt, log.sensor_period)


def _within_range(step: float, output: float, log: Log) -> float:
    """Return a step that leaves the set point, and some overshoot, within the sensor's range."""
    low, high = (_MOST_OF_RANGE * (limit - output) for limit in log.output_limits)
    return float(np.clip(step, low, high))


def _timing(findings: Findings) -> tuple[float, float]:
    """Return the job's period, which is the log's unless that makes the episodes too long, and their duration."""
    dt = rounded(_period(findings.simulation.log))
    while True:
        models = [each.rescaled(1 / dt) for each in (findings.model, *findings.alternatives.models.values())]
        radian = max(1 / crossover(each) for each in models)
        settled = np.clip(models[0].settling_time, _RADIANS_TO_SETTLE * radian, _MOST_RADIANS * radian)
        if (steps := 2 * math.ceil(rounded(settled, 2))) <= _MOST_EPISODE_STEPS:
            return dt, rounded(steps * dt, 12)
        dt = rounded(dt * math.ceil(steps / _MOST_EPISODE_STEPS), 12)


def _operating_point(findings: Findings, limits: ActuatorLimits | None) -> tuple[float, float]:
    """Return the log's mean output, and the input that would hold it."""
    model = findings.model
    log, errors, _, drift = findings.simulation
    simulated = log.outputs - errors
    den = model.den
    # The mean input, less the part of it that has gone into moving the output from its first value to its last.
    # An integrator's drift is only an input out of balance, so it counts.
    rise = simulated[-1] - simulated[0] - (0.0 if model.structure.integrates else drift)
    moving = den[-2] * rise / (model.gain * len(log.inputs) * log.dt)
    held = _beside(
        float(np.clip(_mean_acting_input(log, model) - moving, *log.input_range)), float(np.ptp(log.input_range))
    )
    return float(np.clip(held, *limits)) if limits else held, _beside(log.outputs.mean(), np.ptp(log.outputs))


def _mean_acting_input(log: Log, model: ProcessModel) -> float:
    """Return the mean of the input that has reached the output within the log."""
    late = round(model.dead_time / log.dt)
    return float(log.inputs[: len(log.inputs) - late].sum() + late * log.input_before) / len(log.inputs)


def _set_point_step(findings: Findings, dt: float, operating_input: float, limits: ActuatorLimits | None) -> float:
    """Return a step as large as the log's own range, or a smaller one if the actuator would stay long at its limit."""
    size = float(np.ptp(findings.simulation.log.outputs))
    model = findings.model.rescaled(1 / dt)
    if limits is None:
        return size
    room = max(limits[0] - operating_input, limits[1] - operating_input, key=abs)
    quick_gain = math.exp(model.log_response(crossover(model)).real)
    steady_gain = math.inf if model.structure.integrates else abs(model.gain)
    return math.copysign(
        min(size, abs(room) * min(_MOST_KICK * quick_gain, _MOST_STEADY_MOVE * steady_gain)), room * model.gain
    )


def _beside(value: float, scale: float) -> float:
    """Round a value to about a hundredth of the scale."""
    return round(float(value), 2 - math.floor(math.log10(abs(scale))))


def _arguments(model: ProcessModel) -> dict[str, Any]:
    num, den = ([rounded(each, _WRITTEN_DIGITS) for each in polynomial] for polynomial in (model.num, model.den))
    return {"num": num, "den": den, "dead_time": rounded(model.dead_time, _WRITTEN_DIGITS)}


def _inline(arguments: Mapping[str, Any]) -> str:
    return "{ " + ", ".join(f"{name} = {value}" for name, value in arguments.items()) + " }"


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)
