"""`minimize` with no gains on the papers' functions, beside noisyopt and pycma, and its cost at large N."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from statistics import fmean
from typing import Any

import numpy as np
import records

import sa_control as sa
from sa_envs.functions import FourthOrder, NoisyFunction, Quadratic

BUDGET, SEEDS = 2000, range(100, 120)


def ours(algo: str) -> Callable[[NoisyFunction, int], Any]:
    return lambda env, seed: sa.minimize(env.measure, env.x0, algo, BUDGET, seed=seed, vectorized=True).x


def noisyopt_spsa(env: NoisyFunction, seed: int) -> Any:
    from noisyopt import minimizeSPSA

    np.random.seed(seed)  # noqa: NPY002  (noisyopt draws from the global generator)
    bounds = [env.iterate_bounds] * env.dim
    return minimizeSPSA(env.measure, env.x0.copy(), bounds=bounds, niter=BUDGET // 2, paired=False).x


def pycma(env: NoisyFunction, seed: int) -> Any:
    import cma

    search = cma.CMAEvolutionStrategy(env.x0, 1.0, {"seed": seed, "verbose": -9})
    for _ in range(BUDGET // search.popsize):
        points = search.ask()
        search.tell(points, env.measure(points).tolist())
    return search.mean


def mean_error(method: Callable[[NoisyFunction, int], Any], env: NoisyFunction) -> str:
    errors = []
    for seed in SEEDS:
        env.reset(seed=seed)
        errors.append(env.nmse(method(env, seed)))
    return f"{fmean(errors):.1e}"


def cost_per_probe(algo: str, size: int) -> str:
    def probes(updates: int) -> int:
        optimizer = sa.optimizer(algo, np.ones(size), seed=0)
        for _ in range(updates):
            points = optimizer.ask().points
            optimizer.tell(points.sum(axis=1))
        return len(points)

    started = time.perf_counter()
    each = probes(20)
    seconds = (time.perf_counter() - started) / (20 * each)
    tracemalloc.start()
    probes(3)
    peak = tracemalloc.get_traced_memory()[1] / each
    tracemalloc.stop()
    return f"{seconds * 1e3:.2f} ms, {peak / 1e6:.2f} MB"


def main() -> None:
    methods = {f"`{algo}`": ours(algo) for algo in ("auto", "2rdsa-perm-dp", "1rdsa-perm-dp", "1spsa", "2spsa")}
    methods |= {"noisyopt's SPSA, defaults": noisyopt_spsa, "pycma, σ0 = 1": pycma}
    rows = [
        [name, *(mean_error(method, make(10, 0.001)) for make in (Quadratic, FourthOrder))]
        for name, method in methods.items()
    ]
    records.print_table(["Mean NMSE", "Quadratic", "Fourth-order"], [*rows, ["Best published", "2.24e-06", "1.48e-02"]])
    algos = ("1spsa", "1spsa-1h", "1rdsa-2c", "1rdsa-gauss", "1rdsa-perm-dp", "1rdsa-lex-dp")
    rows = [[f"`{algo}`", *(cost_per_probe(algo, size) for size in (10_000, 100_000))] for algo in algos]
    records.print_table(["Per probe", "N = 10,000", "N = 100,000"], rows)


if __name__ == "__main__":
    main()
