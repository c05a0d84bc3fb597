"""pycma with its default population, on our policy, normaliser, survival bonus and shared seeds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from harness import Referee

import sa_control as sa
from sa_control.app.study.trial import calibrate
from sa_control.app.tuner import run_of
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.parameterisation import Candidate


def policies_of_cma(make: Any, policy: str, seed: int, sigma: float) -> Iterator[tuple[sa.Tuner, Callable[[], Any]]]:
    """Before each generation: the tuner, which counts what is played, and a way to get the current policy."""
    import cma

    with sa.Tuner(make, policy=policy, seed=seed, workers=1, max_steps=10**9) as tuner:
        run, seeds = run_of(tuner), Stream(seed, Purpose.PROBES)
        training = run.referee.bench.training
        calibrate(run)
        search = cma.CMAEvolutionStrategy(training.current().theta, sigma, {"seed": seed + 1, "verbose": -9})
        while True:
            yield tuner, lambda: run.policy(Candidate(np.array(search.mean), training.normaliser()))
            thetas = search.ask()
            shared = [seeds.seed(search.countiter)] * len(thetas)
            episodes = run.budget.play("pycma", run.budget.batch(np.array(thetas), shared, training.normaliser()))
            search.tell(thetas, (-training.truncation.returns(episodes)).tolist())
            training.observe(episodes)


def run_cma(referee: Referee, seed: int, sigma: float) -> None:
    for _, policy in policies_of_cma(referee.make_env, referee.task.policy, seed, sigma):
        if referee.finished(policy):
            return
