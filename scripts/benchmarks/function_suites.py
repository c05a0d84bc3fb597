"""The noisy functions that `minimize` is measured on. A score is always of the noise-free value at the answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from sa_envs.functions import FourthOrder, Quadratic

TARGETS = np.logspace(2, -8, 51)  # COCO's


class Case(NamedTuple):
    """One run's problem."""

    f: Callable[[Any], float]  # with noise
    x0: Any
    budget: int
    score: Callable[[Any], float]
    gap: Callable[[Any], float]  # without noise; lower is better
    bounds: Any = None
    integers: bool = False


def share(gap: float) -> float:
    """Of the targets that are reached."""
    return float(np.mean(gap <= TARGETS))


def bbob(suite: str, instances: range) -> Iterator[Callable[[], Case]]:
    """COCO's functions in 2, 5 and 10 dimensions. The noisy suite hides its true values, so they are rebuilt."""
    numbers = range(101, 131) if suite == "bbob-noisy" else range(1, 25)
    for size in (2, 5, 10):
        for number in numbers:
            for instance in instances:
                yield lambda number=number, size=size, instance=instance: _bbob_case(suite, number, size, instance)


def _bbob_case(suite: str, number: int, size: int, instance: int) -> Case:
    import cocoex
    from cma import bbobbenchmarks

    if suite == "bbob":
        f = cocoex.BareProblem(suite, number, size, instance)
        true, best = f, f.best_value()
    else:
        f, best = bbobbenchmarks.instantiate(number, iinstance=instance)
        np.random.seed(1000 * number + instance)  # noqa: NPY002  (its noise comes from the global generator)

        def true(x: Any) -> float:
            return float(f._evalfull(np.array(x, dtype=float))[1])

    def gap(x: Any) -> float:
        return true(x) - best

    return Case(lambda x: float(f(x)), np.zeros(size), 200 * size, lambda x: share(gap(x)), gap, [(-5, 5)] * size)


def _helical(x: Any) -> Any:
    turn = math.atan2(x[1], x[0]) / (2 * math.pi)
    return [10 * (x[2] - 10 * (turn + 1 if turn < -0.25 else turn)), 10 * (math.hypot(x[0], x[1]) - 1), x[2]]


def _powell(x: Any) -> Any:
    return [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]


def _wood(x: Any) -> Any:
    valleys = [10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]]
    return [*valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5]


def _box(x: Any) -> Any:
    t = np.arange(1, 11) / 10
    return (
        np.exp(np.clip(-t * x[0], None, 50))
        - np.exp(np.clip(-t * x[1], None, 50))
        - x[2] * (np.exp(-t) - np.exp(-10 * t))
    )


def _rosenbrock(x: Any) -> Any:
    return np.append(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def _broyden(x: Any) -> Any:
    return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1


def _variably_dimensioned(x: Any) -> Any:
    weighted = np.arange(1, len(x) + 1) @ (x - 1)
    return [*(x - 1), weighted, weighted**2]


# Residuals and standard starts from Moré, Garbow and Hillstrom (1981). Each sum of squares has the minimum 0.
VALLEYS = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1]),
    "Beale": (lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)), [1, 1]),
    "helical valley": (_helical, [-1, 0, 0]),
    "Box": (_box, [0, 10, 20]),
    "Powell singular": (_powell, [3, -1, 0, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "extended Rosenbrock": (_rosenbrock, [-1.2, 1] * 3),
    "variably dimensioned": (_variably_dimensioned, 1 - np.arange(1, 9) / 8),
    "Broyden tridiagonal": (_broyden, [-1] * 10),
}


def valleys(sigma: float, seeds: range) -> Iterator[Callable[[], Case]]:
    """With additive noise, and 100·(N + 1) measurements."""

    def case(name: str, seed: int) -> Case:
        (residuals, x0), rng = VALLEYS[name], np.random.default_rng(seed)

        def gap(x: Any) -> float:
            return float(np.sum(np.square(residuals(np.asarray(x, dtype=float)))))

        def noisy(x: Any) -> float:
            return gap(x) + sigma * rng.normal()

        return Case(noisy, np.array(x0, dtype=float), 100 * (len(x0) + 1), lambda x: share(gap(x)), gap)

    for name in VALLEYS:
        for seed in seeds:
            yield lambda name=name, seed=seed: case(name, seed)


SHOTS = 1024


def _rotate_each(state: Any, gates: list[Any]) -> Any:
    for qubit, gate in enumerate(gates):
        state = (gate @ state.reshape(2**qubit, 2, -1)).ravel()
    return state


@cache
def _circuit(kind: str, qubits: int, layers: int) -> tuple[Callable[[Any], tuple[float, float]], int]:
    """The energy's mean and its variance in one shot, and the number of angles."""
    spins = 1 - 2 * (np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1)
    chain = (spins[:, :-1] * spins[:, 1:]).sum(axis=1)

    def moments(state: Any, values: Any) -> Any:
        chances = np.abs(state) ** 2
        return np.array([chances @ values, chances @ values**2 - (chances @ values) ** 2])

    def vqe(angles: Any) -> Any:
        """A transverse-field Ising chain, with layers of RY and CZ."""
        state, entangler = np.eye(2**qubits)[0], (-1.0) ** ((spins[:, :-1] < 0) & (spins[:, 1:] < 0)).sum(axis=1)
        for layer in angles.reshape(layers, qubits) / 2:
            gates = [np.array([[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]]) for a in layer]
            state = _rotate_each(state * entangler, gates)
        turned = _rotate_each(state, [np.array([[1, 1], [1, -1]]) / 2**0.5] * qubits)
        return moments(state, -chain) + moments(turned, -spins.sum(axis=1))

    edges = [(i, (i + 1) % qubits) for i in range(qubits)] + [(i, i + qubits // 2) for i in range(qubits // 2 - 1)]
    cut = sum(spins[:, i] != spins[:, j] for i, j in edges)

    def qaoa(angles: Any) -> Any:
        """MaxCut on a ring with chords."""
        state = np.full(2**qubits, 2 ** (-qubits / 2), dtype=complex)
        for gamma, beta in angles.reshape(layers, 2):
            mixer = np.array([[math.cos(beta), -1j * math.sin(beta)], [-1j * math.sin(beta), math.cos(beta)]])
            state = _rotate_each(state * np.exp(-1j * gamma * cut), [mixer] * qubits)
        return moments(state, -cut)

    return (vqe, qubits * layers) if kind == "vqe" else (qaoa, 2 * layers)


@cache
def _lowest_energy(kind: str, qubits: int, layers: int) -> float:
    energy, size = _circuit(kind, qubits, layers)
    starts = np.random.default_rng(0).uniform(-1, 1, (6, size))
    return min(optimize.minimize(lambda x: energy(x)[0], start, tol=1e-3).fun for start in starts)


def circuits(seeds: range) -> Iterator[Callable[[], Case]]:
    """VQE and QAOA with 8 to 24 angles from a random start. Shot noise is drawn as a normal of the exact variance."""

    def case(circuit: tuple[str, int, int], seed: int) -> Case:
        (energy, size), rng = _circuit(*circuit), np.random.default_rng(seed)

        def noisy(x: Any) -> float:
            mean, variance = energy(np.asarray(x))
            return mean + math.sqrt(max(variance, 0) / SHOTS) * rng.normal()

        def gap(x: Any) -> float:
            return energy(np.asarray(x))[0] - _lowest_energy(*circuit)

        x0 = rng.uniform(-math.pi, math.pi, size) if circuit[0] == "vqe" else rng.uniform(0, 0.5, size)
        return Case(noisy, x0, 1000 if size <= 12 else 2000, gap, gap)

    for circuit in (("vqe", 4, 2), ("vqe", 4, 4), ("vqe", 6, 4), ("qaoa", 6, 4), ("qaoa", 8, 6)):
        for seed in seeds:
            yield lambda circuit=circuit, seed=seed: case(circuit, seed)


def games(seeds: range) -> Iterator[Callable[[], Case]]:
    """20 integers of a chess engine that starts 50 Elo short. A measurement is one game against the start."""

    def case(seed: int) -> Case:
        rng, ranges = np.random.default_rng(seed), np.geomspace(8, 20_000, 20).round()
        best, x0 = (ranges * rng.uniform(0.2, 0.8, 20)).round(), (ranges / 2).round()
        weights = rng.uniform(0.3, 1, 20) / ranges**2
        weights *= 50 / (weights @ (x0 - best) ** 2)

        def lost(x: Any) -> float:
            return float(weights @ (np.rint(x) - best) ** 2)

        def game(x: Any) -> float:
            expected, luck = 1 / (1 + 10 ** ((lost(x) - 50) / 400)), rng.random()
            draws = min(0.5, 2 * expected, 2 - 2 * expected)
            return -1.0 if luck < expected - draws / 2 else -0.5 if luck < expected + draws / 2 else 0.0

        return Case(game, x0, 50_000, lost, lost, [(0, each) for each in ranges], integers=True)

    for seed in seeds:
        yield lambda seed=seed: case(seed)


def papers(make: Any, seeds: range) -> Iterator[Callable[[], Case]]:
    """N = 10 and σ = 0.001, scored by the NMSE."""

    def case(seed: int) -> Case:
        env = make(10, 0.001)
        env.reset(seed=seed)
        return Case(lambda x: float(env.measure(x)), env.x0, 2000, env.nmse, env.nmse)

    for seed in seeds:
        yield lambda seed=seed: case(seed)


def suites(first_seed: int = 100) -> dict[str, list[Callable[[], Case]]]:
    """By the column's title. The defaults were chosen with `first_seed=0`, and never on the noise-free bbob."""
    instances = range(1 + first_seed // 10, 4 + first_seed // 10)

    def seeds(count: int) -> range:
        return range(first_seed, first_seed + count)

    return {
        "bbob-noisy": list(bbob("bbob-noisy", instances)),
        "bbob": list(bbob("bbob", instances)),
        **{f"valleys {sigma:g}": list(valleys(sigma, seeds(5))) for sigma in (0, 0.01, 1)},
        "circuits": list(circuits(seeds(6))),
        "games": list(games(seeds(5))),
        "quadratic": list(papers(Quadratic, seeds(10))),
        "fourth-order": list(papers(FourthOrder, seeds(10))),
    }
