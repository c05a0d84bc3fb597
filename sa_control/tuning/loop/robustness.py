"""The limit on the sensitivity peak Ms: the plant's response is measured now and then, and Ms predicted from it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field

from sa_control.common.arrays import Array
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.margins.prediction import PlantResponse, predicted_peaks
from sa_control.margins.pulse_test import NotKnown
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import Candidate
from sa_control.tuning.loop.budget import Budget
from sa_control.tuning.pulsing import Pulser
from sa_control.tuning.setup.task import Task

INSIDE = 1.003  # by this factor the search stays inside the limit, since a measurement differs a little
_SPACING = 3  # the updates grow by this factor between two measurements, as the gains move less and less
_OCCASION = "a measurement of the plant's response"


@dataclass
class RobustnessState(State):
    """The plant's response in each variant, where it is known."""

    responses: dict[int, PlantResponse] = field(default_factory=dict)
    next_update: int = 0  # before which it is measured again


class Robustness:
    """Gives every episode of the run its policy's Ms, as the value of one more spec."""

    def __init__(self, task: Task, budget: Budget) -> None:
        self._task, self._budget, self.state = task, budget, RobustnessState()
        self._pulser = Pulser(budget, task.description)
        self._seeds = Stream(task.seed, Purpose.CALIBRATION).seeds(0, 1)
        budget.predict_peak = self.peak

    @property
    def is_known(self) -> bool:
        """Return whether Ms can be predicted in every variant."""
        return len(self.state.responses) == len(self._task.goal.variants)

    def due_episodes(self, updates: int) -> int:
        """Return the most episodes that a measurement takes if one is due, or else 0."""
        if self._task.goal.limit is None or updates < self.state.next_update:
            return 0
        return (1 + Flat(self._task.parameterisation.spaces.action).size) * len(self._task.goal.variants)

    def measure(self, policy: Candidate, updates: int) -> None:
        """Pulse the policy's loops. A variant in which that tells nothing keeps its earlier response."""
        responses = {}
        for variant, (baseline,) in enumerate(self._budget.episodes_of(_OCCASION, policy, self._seeds, trace=True)):
            with contextlib.suppress(NotKnown):
                responses[variant] = self._pulser.test(policy, self._seeds[0], variant, baseline).plant_response()
        self.take(responses, updates)

    def take(self, responses: dict[int, PlantResponse], updates: int) -> None:
        """Predict from these responses from now on."""
        self.assume(responses)
        self.state.next_update = _SPACING * (updates + 1) if self.is_known else 2 * updates + 1

    def assume(self, responses: dict[int, PlantResponse]) -> None:
        """Predict from these responses, which may be a model's, and put off no measurement."""
        self.state.responses = self.state.responses | responses

    def peak(self, theta: Array, variant: int) -> float:
        """Return the Ms that the search must reckon with. Until the plant is known, nothing breaks the limit."""
        if variant not in self.state.responses:
            return 1.0
        response = self.state.responses[variant]
        answers = self._task.parameterisation.answers_to(theta[None], response.baseline, response.changes)
        return INSIDE * float(predicted_peaks(answers, response)[0])
