"""The neural model as one of the kinds of model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.spaces import Spaces
from sa_control.models.model import Accuracy, DynamicsForm, Model, believable_range
from sa_control.models.neural.dynamics import NeuralDynamics, fitted_dynamics
from sa_control.models.neural.ensemble import Ensemble
from sa_control.models.neural.outcomes import Outcomes
from sa_control.models.neural.spec_values import SpecValues
from sa_control.models.neural.steps import Steps
from sa_control.models.recordings import Recording

_MEMBERS = 2  # a search that takes them in turns gains little from the errors of either
_WIDTH = 64  # of the hidden layers; wider ones would take most of an imagined step's time
_OUTCOME_WIDTH = 32  # since a reward is usually a plain formula
_OUTCOMES = 4  # the reward, the last reward, the ending, and a potential
_FEWEST_UPDATES, _MOST_UPDATES = 300, 1000  # of a fit; it goes on from the fit before, so they add up
_STEPS_PER_UPDATE = 4  # recorded ones, between those two
_BEYOND_RANGE = 0.15  # of the range seen, by which imagined observations may exceed it
_LOUDEST_NOISE = 12.0  # times an entry's median error; a larger one is a contact, which belongs to its own state
_OWN_ERRORS = 2.0  # the variance of a member's errors over that of two members' difference, which hides what they share


class NeuralModel(Model):
    """An ensemble for the next observation, one network for the outcomes, and one for the specs' values."""

    def __init__(
        self,
        spaces: Spaces,
        recordings: Sequence[Recording],
        rng: np.random.Generator,
        form: DynamicsForm = "regression",
        learnt: Array | None = None,
    ) -> None:
        super().__init__(spaces, recordings, rng, form)
        self.steps = steps = Steps(spaces, recordings)
        seen = steps.observations.shape[1]
        inputs = steps.size
        specs = 0 if recordings[0].reported is None else recordings[0].reported.shape[1]
        ensembles = [Ensemble(_MEMBERS, inputs, _WIDTH, seen, rng), Ensemble(1, inputs, _OUTCOME_WIDTH, _OUTCOMES, rng)]
        ensembles += [Ensemble(1, inputs, _OUTCOME_WIDTH, specs, rng.spawn(1)[0])] if specs else []
        if learnt is not None:
            ends = np.cumsum([len(each.weights) for each in ensembles])
            for ensemble, weights in zip(ensembles, np.split(learnt, ends[:-1]), strict=True):
                ensemble.weights = weights.astype(np.float32)
        updates = _updates(steps)
        self.members = fitted_dynamics(steps, ensembles[0], updates, rng)
        self.dynamics = self.members[0]
        self.outcomes = Outcomes(steps, ensembles[1], updates, rng)
        self.spec_values = SpecValues(steps, ensembles[2], updates, rng) if specs else None
        self.learnt = np.concatenate([each.weights for each in ensembles], dtype=float)
        self._low, self._high = believable_range(spaces, recordings, _BEYOND_RANGE)
        first, second = (each.own_residuals() for each in self.members[:2])
        self.noise = _noise(first, second, can_end=bool(steps.has_ended.any()))  # a row for each recorded step

    @property
    def error(self) -> float:
        """Return the share of the changes or of the rewards that it misses on held-out steps, whichever is larger."""
        errors = self.members[0].readout.errors[self.steps.change_sizes > 0]
        return min(1.0, max(errors.sum() / max(1, errors.size), float(self.outcomes.reward.readout.errors[0])))

    def accuracy(self) -> list[Accuracy]:
        readouts = self.members[0].readout, self.outcomes.reward.readout
        return [Accuracy(*each) for own in readouts for each in zip(own.errors.tolist(), own.is_neural(), strict=True)]

    def rewards(self, observations: Array, actions: Array) -> Array:
        return self.outcomes.rewards(observations, actions)

    def within_reason(self, observations: Array) -> Array:
        return np.minimum(np.maximum(observations, self._low), self._high)


def dynamics_alone(steps: Steps, rng: np.random.Generator) -> NeuralDynamics:
    """Return those of one new network of the latest step, for a model that has its lags and other parts elsewhere."""
    ensemble = Ensemble(1, steps.size, _WIDTH, steps.observations.shape[1], rng)
    return fitted_dynamics(steps, ensemble, _updates(steps), rng, lags=1)[0]


def outcomes_alone(steps: Steps, rng: np.random.Generator) -> Outcomes:
    """Return those of a new network, likewise."""
    return Outcomes(steps, Ensemble(1, steps.size, _OUTCOME_WIDTH, _OUTCOMES, rng), _updates(steps), rng)


def _updates(steps: Steps) -> int:
    return int(np.clip(len(steps.rewards) / _STEPS_PER_UPDATE, _FEWEST_UPDATES, _MOST_UPDATES))


def _noise(residuals: Array, of_another: Array, can_end: bool) -> Array:
    """Return a member's errors as noise, without the share that is its own, as its difference from another shows.

    Where an episode can end they all stay, so that a policy keeps a margin. Elsewhere they would only blur the optimum.
    """
    loudest = _LOUDEST_NOISE * np.median(np.abs(residuals), axis=0)
    noise = np.clip(residuals, -loudest, loudest)
    if not can_end:
        own = _OWN_ERRORS * (residuals - of_another).var(axis=0)
        noise *= np.sqrt(1 - np.minimum(own, residuals.var(axis=0)) / np.maximum(residuals.var(axis=0), 1e-300))
    return noise - noise.mean(axis=0)
