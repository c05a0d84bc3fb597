"""The limit on the sensitivity peak Ms: the plant's response is measured now and then, and Ms predicted from it."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sa_control.control.margins.margins import Margins, rounded_up, warnings_about
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.prediction import PlantResponse, peaks_of
from sa_control.control.margins.pulse_test import NotKnown, PulseTest, are_alike, pulse_obstacle
from sa_control.control.margins.pulsing import Pulser
from sa_control.core.common.arrays import Array
from sa_control.core.common.fields import label
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import State
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.runner import RolloutRunner
from sa_control.core.rollout.specs import Spec
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.constraint import Constraint, Predictor
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.score import FinalScore
from sa_control.models.modelling import Modelling

INSIDE_FACTOR = 1.003  # by which the search stays inside the limit, since a measurement differs a little
_MEASUREMENT_SPACING = 3  # the updates grow by this factor between two measurements, as the gains move less and less
_TOLERATED_DOUBT = 1.25  # times the limit, up to which a model's range may reach; from 1.6 that is the usual 2
_OCCASION = "a measurement of the plant's response"


@dataclass
class PeakLimitState(State):
    """The plant's response in each variant, where it is known."""

    responses: dict[int, PlantResponse] = field(default_factory=dict)
    elsewhere: dict[int, list[PlantResponse]] = field(default_factory=dict)  # at the levels where it is another
    next_update: int = 0  # before which it is measured again


class PeakLimit(Constraint):
    """Gives every episode its policy's Ms. A controller with no limit has an infinite one, which no goal holds."""

    key = "robustness"
    state: PeakLimitState
    is_predicted = True
    warning_if_broken = None  # `warnings_about` says more

    def __init__(self, limit: float, description: EnvDescription, runner: RolloutRunner, seed: int) -> None:
        self.spec = Spec(f"Ms <= {limit:.12g}", "Ms", 1.0, float(f"{limit:.12g}"), strict=False)
        self.limit = self.spec.limit
        self.state = PeakLimitState()
        self._as_given = limit
        self._description = description
        self._runner = runner
        self._seed = Stream(seed, Purpose.CALIBRATION).seed(0)
        horizon, _ = description.full_episode(runner.parameterisation)
        if obstacle := pulse_obstacle(runner.parameterisation, horizon):
            self.obstacle = f"{label('max_sensitivity')} does not apply, since {obstacle} Give none, or leave it out."

    def violations(self, thetas: Array, variant: int, episodes: Sequence[Episode]) -> Array:
        distinct, rows = np.unique(thetas, axis=0, return_inverse=True)
        return self.spec.violations([self.peak(theta, variant) for theta in distinct])[rows]

    def peak(self, theta: Array, variant: int) -> float:
        """Return the Ms that the search must reckon with. Until the plant is known, nothing breaks the limit."""
        if variant not in self.state.responses:
            return 1.0
        responses = [self.state.responses[variant], *self.state.elsewhere.get(variant, [])]
        return INSIDE_FACTOR * float(peaks_of(self._runner.parameterisation, theta[None], responses).max())

    def is_known(self) -> bool:
        return len(self.state.responses) == len(self._description.variant_names)

    def next_episodes(self, updates: int) -> int:
        """One episode in each variant, and one more with a pulse on each action. Further levels take what is left."""
        if updates < self.state.next_update:
            return 0
        return (1 + Flat(self._description.spaces.action).size) * len(self._description.variant_names)

    def refresh(self, budget: Budget, policy: Candidate, updates: int) -> None:
        """Pulse the policy's loops. A variant in which that tells nothing keeps its earlier response."""
        pulser = Pulser(budget, self._description)
        responses = {}
        tests = {}
        for variant, (baseline,) in enumerate(budget.episodes_of(_OCCASION, policy, [self._seed], trace=True)):
            with contextlib.suppress(NotKnown):
                test = pulser.test(policy, self._seed, variant, baseline)
                responses[variant] = test.plant_response()
                tests[variant] = test
        elsewhere = {variant: _at_other_levels(test, responses[variant], budget) for variant, test in tests.items()}
        self.state.elsewhere = self.state.elsewhere | {variant: own for variant, own in elsewhere.items() if own}
        self.take(responses, updates)

    def take(self, responses: dict[int, PlantResponse], updates: int) -> None:
        """Predict from these measured responses, until the next measurement is due."""
        self.state.responses = self.state.responses | responses
        self.state.next_update = _MEASUREMENT_SPACING * (updates + 1) if self.is_known() else 2 * updates + 1

    def predictor(self, modelling: Modelling, theta: Array) -> Predictor:
        """The models' responses also serve for the real episodes from now on, but put off no measurement."""
        self.state.responses = self.state.responses | dict(enumerate(ModelMargins(modelling).responses(theta)))
        responses = [*self.state.responses.values(), *itertools.chain(*self.state.elsewhere.values())]
        return lambda thetas: self.excess(peaks_of(self._runner.parameterisation, thetas, responses))

    def excess(self, peaks: Array) -> Array:
        """Return the share by which each of these peaks breaks the limit. An infinite limit has no columns."""
        return np.log(peaks / self.limit) if self.limit < math.inf else peaks[:, :0]

    def verify(self, score: FinalScore, budget: Budget | None) -> Array:
        margins: Margins | None = score.findings.get("margins")
        loops = margins.loops if margins and not self._is_in_doubt(margins) else {}
        return np.array(
            [
                self._violation([each for (variant, _), each in loops.items() if variant == name])
                for name in self._description.variant_names
            ]
        )

    def _is_in_doubt(self, margins: Margins) -> bool:
        """Return whether a model's Ms keeps the limit, while its range reaches far beyond."""
        _, highest = margins.max_sensitivity_range or (0.0, 0.0)
        return (margins.max_sensitivity or 0.0) <= self.limit < highest / _TOLERATED_DOUBT

    def _violation(self, loops: list[Margins]) -> float:
        if any(each.stable is False for each in loops):
            return math.inf
        if not (loops and all(each.stable for each in loops)):
            return math.nan
        return float(self.spec.violations([each.max_sensitivity for each in loops]).max())

    def warnings_about(self, margins: Margins | None, was_predicted: bool) -> list[str]:
        """Return the warnings about a loop that is unstable or fragile, or that does not keep the limit."""
        if margins is None or self.limit == math.inf or margins.stable is False:
            return warnings_about(margins)
        if margins.stable is None or margins.max_sensitivity is None or self._is_in_doubt(margins):
            kept = "The search kept to it by prediction" if was_predicted else "The search could not keep to it"
            return [f"The limit on Ms is not verified. {margins.note} {kept}.", *warnings_about(margins)]
        if margins.max_sensitivity > self.limit:
            return [
                f"No gains were found that keep Ms within {self.limit:g}. The most robust that were found are handed "
                f"over, with Ms = {rounded_up(margins.max_sensitivity)}."
            ]
        return warnings_about(margins)

    def origin(self) -> dict[str, Any]:
        return {"max_sensitivity": self._as_given}

    def notes(self) -> list[str]:
        return [f"The sensitivity peak is kept to {self.spec.text} (max_sensitivity)."]

    def for_report(self) -> dict[str, Any]:
        return {"max_sensitivity": self.limit}


def _at_other_levels(test: PulseTest, usual: PlantResponse, budget: Budget) -> list[PlantResponse]:
    """Return the plant's response at each level where it differs from the usual one, as far as the budget goes."""
    actions = len(usual.sizes)

    def has_room() -> bool:
        left = budget.left()
        return actions <= left.episodes and actions * budget.horizon <= left.steps

    levels = test.other_levels()
    if not (levels and has_room()):
        return []
    if all(test.repeats_at(levels, action, usual.actions[:, :, action]) for action in range(actions)):
        return []
    found = []
    for level in levels:
        with contextlib.suppress(NotKnown):
            if has_room() and (other := test.at(level)):
                found.append(other.plant_response())
    return [each for each in found if not are_alike(each.actions, usual.actions)]
