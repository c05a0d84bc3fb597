"""A PID's first update: a step test in open loop, which gives the loops' signs and gains that suit the plant."""

from __future__ import annotations

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.margins import pid_design
from sa_control.margins.contour import usable_steps
from sa_control.margins.margins import FRAGILE
from sa_control.margins.prediction import PlantResponse
from sa_control.margins.pulse_test import FEWEST_STEPS
from sa_control.policies.controllers.pid import Pid, sign_adjustment
from sa_control.policies.parameterisation import Candidate
from sa_control.settings.settings import Settings
from sa_control.tuning.loop.best import BestSoFar
from sa_control.tuning.loop.budget import Budget
from sa_control.tuning.loop.calibration import Calibration
from sa_control.tuning.loop.robustness import INSIDE, Robustness
from sa_control.tuning.loop.training import Training
from sa_control.tuning.setup.task import Task

_STEP = 0.1  # of an action's range
_FIRST_CHECK = 9  # updates, by which the search has shown whether it can beat the design
_USUAL_CHATTER_COST = 2.0  # as on the included plants
_OCCASION = "the step test"
_WRONG_SIGN = (
    "With the error_sign that was given, a loop's action makes its error grow in a step test. Check the sign, or leave "
    "it out to have it found."
)


def applies(task: Task, settings: Settings) -> bool:
    """Return whether a run may begin with a step test. It may not if the user has said how the gains are to move."""
    pid = task.parameterisation
    is_prescribed = task.has_init or task.has_surrogate or settings.preset or settings.step_size or settings.max_move
    return isinstance(pid, Pid) and not is_prescribed and not task.margins_obstacle and pid.has_positive_gains()


class StepTest:
    """Moves the search to the gains that the plant's response calls for, if they prove better than the start."""

    def __init__(
        self,
        task: Task,
        budget: Budget,
        calibration: Calibration,
        training: Training,
        best: BestSoFar,
        robustness: Robustness,
    ) -> None:
        self._task, self._budget, self._calibration, self._training = task, budget, calibration, training
        self._best, self._robustness, self._seeds = best, robustness, [calibration.first_seed]

    def next_episodes(self) -> int:
        """Return its most episodes in each variant: at rest, each step, two fingerprints, the start and the design."""
        return (5 + len(self._pid().loops)) * len(self._task.goal.variants)

    def update(self) -> dict[str, float] | None:
        """Return the update's row of the history, or None if the test has shown nothing to go by."""
        task, goal, training = self._task, self._task.goal, self._training
        before, start = self._budget.state.snapshot(), training.search.answer
        plants = [plant for variant in range(len(goal.variants)) if (plant := self._response(variant))]
        if len(plants) < len(goal.variants) or not self._correct_signs(plants):
            return None
        self._robustness.take(dict(enumerate(plants)) if goal.limit else {}, 0)
        limit = goal.limit.limit / INSIDE**2 if goal.limit else FRAGILE
        # The included plants charge for chatter in half of their steps.
        priced_steps = task.horizon / 2 * task.description.metadata.get("chatter_cost", _USUAL_CHATTER_COST)
        theta = pid_design.design(self._pid(), plants, priced_steps, limit, goal.worst_case)
        if theta is None:
            return None
        x = task.parameterisation.coordinates(theta)
        designed = Candidate(task.parameterisation.theta(x), None)
        played = [self._budget.episodes_of(_OCCASION, each, self._seeds) for each in (designed, training.current())]
        scores, starts = map(goal.scores, played)
        # A start that keeps the specs only by doing nothing is still the worse place to search from.
        if goal.compare(scores, starts).gain > 0 or goal.mean_return(scores) > goal.mean_return(starts):
            training.search.move_to(x)
        if goal.compare(scores, starts).gain > 0:
            self._best.begin_with(designed, _FIRST_CHECK * training.next_episodes() * task.horizon)
        training.played = [episode for each in played for (episode,) in each]
        return training.end_update(training.played, task.horizon, before, length(training.search.answer - start))

    def _pid(self) -> Pid:
        assert isinstance(self._task.parameterisation, Pid)
        return self._task.parameterisation

    def _response(self, variant: int) -> PlantResponse | None:
        """Play the plant at rest, and with a step on each action towards the middle of its range."""
        low, high = self._pid().action_limits()
        rest = np.clip([loop.bias for loop in self._pid().loops], low, high)
        sizes = np.where(np.isfinite(high - low), _STEP * (high - low), 1.0) * np.where(high - rest < rest - low, -1, 1)
        at_rest, *stepped = (self._observations(variant, rest + step) for step in [0 * rest, *np.diag(sizes)])
        if (steps := min(map(len, [at_rest, *stepped]))) < FEWEST_STEPS:
            return None
        changes = np.stack([each[:steps] - at_rest[:steps] for each in stepped], axis=2) / sizes
        response = np.diff(changes, axis=0, prepend=0.0)[: usable_steps(changes)]
        if len(response) < FEWEST_STEPS:
            return None
        return PlantResponse.in_open_loop(response, at_rest[: len(response)], sizes)

    def _observations(self, variant: int, action: Array) -> Array:
        """Return the observations under a constant action. There are none if the plant does not bear that."""
        script, theta = np.tile(action, (self._task.horizon, 1)), self._training.current().theta
        batch = self._budget.batch(theta[None], self._seeds, None, variant=variant, script=script, trace=True)
        (episode,) = self._budget.play(_OCCASION, batch, may_fail=True)
        return episode.trace.observations if episode.trace else np.zeros(0)

    def _correct_signs(self, plants: list[PlantResponse]) -> bool:
        """Turn each loop that acts the wrong way, unless its sign was given. Return whether all are now right."""
        directions = pid_design.directions(self._pid(), plants)
        if (directions < 0).any():
            if not self._task.unadjusted.most_trials:
                self._calibration.state.warnings = [*self._calibration.state.warnings, _WRONG_SIGN]
                return False
            signs = np.array([loop.error_sign for loop in self._pid().loops])
            self._calibration.readjust(sign_adjustment(np.where(directions < 0, -signs, signs)))
        return bool(directions.all())
