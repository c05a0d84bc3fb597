"""The margins that a run reports for its tuned gains, beside python-control's. Needs the `bench` extra."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import control
import gymnasium as gym
import numpy as np
import records
from margins import sampled

import sa_control as sa
from sa_control.core.policies.policy import parts_of

SEEDS, DT = range(100, 105), 0.5
LAGS = {"num": [2], "den": [30, 13, 1], "dead_time": 2}
COLUMN = {  # Wood and Berry's
    "num": [[[12.8], [-18.9]], [[6.6], [-19.4]]],
    "den": [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]],
    "dead_time": [[1, 3], [7, 3]],
}
FREQUENCIES = np.geomspace(1e-3, 0.999 * np.pi / DT, 3000)
Z = np.exp(1j * FREQUENCIES * DT)
PLANT = sampled(LAGS, DT)(Z)

Loops = Iterator[tuple[Any, Any]]  # the margins that were reported, and L at the frequencies


def pid(kp: float, ki: float, kd: float, z: Any = Z) -> Any:
    return kp + ki * DT * z / (z - 1) + kd * (z - 1) / (2 * DT * (z - 0.5))


def tuned(seed: int, plant: dict[str, Any], **settings: Any) -> sa.Result:
    return sa.tune("SA/Plant-v1", env_kwargs=plant | {"dt": DT}, seed=seed, workers=1, **settings)


def with_noise(seed: int) -> Loops:
    result = tuned(seed, LAGS | {"sensor_noise": 0.05})
    yield result.margins, pid(**result.parameters) * PLANT


def filtered_pi(gain: float, reset: float) -> Callable[[Any], list[float]]:
    smoothed = total = 0.0

    def act(seen: Any) -> list[float]:
        nonlocal smoothed, total
        smoothed = (smoothed + seen[0]) / 2
        total += smoothed
        return [gain * smoothed + reset * total]

    return act


def own_law(seed: int) -> Loops:
    law = sa.Controller(filtered_pi, gain=sa.Parameter(0.3, log=True), reset=sa.Parameter(0.01, log=True))
    result = tuned(seed, LAGS | {"sensor_noise": 0.02}, policy=law)
    gain, reset = result.theta
    yield result.margins, Z / (2 * Z - 1) * (gain + reset * Z / (Z - 1)) * PLANT


def wood_berry(seed: int) -> Loops:
    result = tuned(seed, COLUMN)
    plant = {(i, j): sampled({key: each[i][j] for key, each in COLUMN.items()}, DT)(Z) for i, j in np.ndindex(2, 2)}
    laws = [sign * pid(*gains) for sign, *gains in zip((1, -1), *result.parameters.values(), strict=True)]
    for own, margins in enumerate(result.margins.loops.values()):
        other = 1 - own
        through_other = plant[own, other] * plant[other, own] / (1 / laws[other] + plant[other, other])
        yield margins, laws[own] * (plant[own, own] - through_other)


def square_valve(seed: int) -> Loops:
    """The plant's input is u², and the set point needs u = 2, where the slope is 4."""

    def make() -> gym.Env[Any, Any]:
        env = gym.make("SA/Plant-v1", **LAGS, dt=DT, set_point=8, load=0, duration=300)
        return gym.wrappers.TransformAction(env, np.square, gym.spaces.Box(0, 5, (1,), np.float64))

    result = sa.tune(make, seed=seed, workers=1)
    yield result.margins, 4 * pid(**result.parameters) * PLANT


TWO_LOOPS = {
    "Wood–Berry": COLUMN,
    "two tanks": {"num": [[[2.6], [1.5]], [[1.4], [2.8]]], "den": [[[62, 1], [1426, 85, 1]], [[2700, 120, 1], [90, 1]]]}
    | {"dead_time": [[1, 1], [1, 1]]},
    "one-way coupling": {"num": [[[1], [20]], [[0.01], [0.5]]], "den": [[[5, 1], [8, 1]], [[9, 1], [24, 10, 1]]]}
    | {"dead_time": [[1, 2], [2, 0.5]]},
}


def disk_margins(plant: dict[str, Any]) -> tuple[float, float]:
    """Ours and python-control's, which needs slycot."""
    result = tuned(SEEDS[0], plant)
    signs = [loop.error_sign for loop in parts_of(result.policy).parameterisation.loops]
    z = control.tf([1, 0], [1], DT)
    laws = [sign * pid(*gains, z) for sign, *gains in zip(signs, *result.parameters.values(), strict=True)]
    entries = [[sampled({key: each[i][j] for key, each in plant.items()}, DT) for j in range(2)] for i in range(2)]
    loop = control.combine_tf([[law * each for each in row] for law, row in zip(laws, entries, strict=True)])
    return result.margins.disk_margin, control.disk_margins(loop, FREQUENCIES)[0]


def errors(margins: Any, loop: Any) -> Any:
    """Return the relative errors of Ms and the gain, phase and delay margins; NaN for one that is not known."""
    gain, phase, distance, _, crossover, _ = control.stability_margins(control.frd(loop, FREQUENCIES))
    reported = [margins.max_sensitivity, margins.gain_margin, margins.phase_margin, margins.delay_margin]
    return np.abs(np.array(reported, float) / [1 / distance, gain, phase, np.radians(phase) / crossover] - 1)


def main() -> None:
    warnings.simplefilter("ignore")
    cases = {"pid, 5% sensor noise": with_noise, "a user's own law, 2% noise": own_law}
    cases |= {"Wood–Berry, both loops": wood_berry, "a square-law valve": square_valve}
    rows = []
    for name, case in cases.items():
        found = np.array([errors(*loop) for seed in SEEDS for loop in case(seed)])
        known = ~np.isnan(found).any(axis=1)
        rows.append([name, f"{known.sum()}/{len(known)}", *(f"{each:.2%}" for each in found[known].max(0, initial=0))])
    records.print_table(["Loop", "Known", "Ms", "Gain", "Phase", "Delay"], rows)
    found = {name: disk_margins(plant) for name, plant in TWO_LOOPS.items()}
    rows = [
        [name, f"{own:.4f}", f"{theirs:.4f}", f"{abs(own / theirs - 1):.2%}"] for name, (own, theirs) in found.items()
    ]
    records.print_table(["Two loops", "Disk margin", "python-control's", "Error"], rows)


if __name__ == "__main__":
    main()
