"""pycma with its default population, on our policy, normaliser, survival bonus and shared seeds."""

from __future__ import annotations

import numpy as np
from harness import Referee

import sa_control as sa
from sa_control.app.analysis.trial import calibrate
from sa_control.app.tuner import run_of
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.parameterisation import Candidate


def run_cma(referee: Referee, seed: int, sigma: float) -> None:
    import cma

    task = referee.task
    with sa.Tuner(referee.make_env, policy=task.policy, seed=seed, workers=1, max_steps=2 * task.cap) as tuner:
        run, seeds = run_of(tuner), Stream(seed, Purpose.PROBES)
        training = run.referee.bench.training
        calibrate(run)
        search = cma.CMAEvolutionStrategy(training.current().theta, sigma, {"seed": seed + 1, "verbose": -9})
        while not referee.finished(lambda: run.policy(Candidate(np.array(search.mean), training.normaliser()))):
            thetas = search.ask()
            shared = [seeds.seed(search.countiter)] * len(thetas)
            episodes = run.budget.play("pycma", run.budget.batch(np.array(thetas), shared, training.normaliser()))
            search.tell(thetas, (-training.truncation.returns(episodes)).tolist())
            training.observe(episodes)
