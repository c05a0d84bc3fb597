"""A PID's first update: a step test in open loop, which gives the loops' signs and gains that suit the plant."""

from __future__ import annotations

import math

import numpy as np

from sa_control.control.controllers.pid import Pid, sign_adjustment
from sa_control.control.margins import pid_design
from sa_control.control.margins.contour import usable_steps
from sa_control.control.margins.margins import FRAGILE
from sa_control.control.margins.peak_limit import INSIDE_FACTOR, PeakLimit
from sa_control.control.margins.prediction import PlantResponse
from sa_control.control.margins.pulse_test import FEWEST_STEPS, pulse_obstacle
from sa_control.core.common.arrays import Array, length
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.strategy import Commit, Strategy
from sa_control.core.tuning.task import Task
from sa_control.core.tuning.workbench import Workbench

_STEP_SIZE = 0.1  # of an action's range; large enough to show above noise, and small enough to stay linear
_FIRST_CHECK = 9  # updates, by which the search has shown whether it can beat the design
_USUAL_CHATTER_COST = 2.0  # as on the included plants
_OCCASION = "the step test"
_WRONG_SIGN = (
    "With the error_sign that was given, a loop's action makes its error grow in a step test. Check the sign, or leave "
    "it out to have it found."
)


def may_begin_with_step_test(task: Task) -> bool:
    """Return whether the policy is a PID that can be designed, and the user has not said how its gains are to move."""
    settings = task.settings
    pid = task.parameterisation
    is_prescribed = task.has_init or settings.has_fixed_gains or settings.max_move
    if is_prescribed or not isinstance(pid, Pid):
        return False
    return pid.has_positive_gains() and pid.with_fixed_settings().size > 0 and not pulse_obstacle(pid, task.horizon)


class StepTest(Strategy):
    """Moves the search to the gains that the plant's response calls for, if they prove better than the start."""

    def __init__(self, bench: Workbench, limit: PeakLimit) -> None:
        self._task = bench.task
        self._budget = bench.budget
        self._calibration = bench.calibration
        self._training = bench.training
        self._best = bench.best
        self._history = bench.progress.history
        self._limit = limit
        self._seeds = [bench.calibration.first_seed]

    def is_due(self) -> bool:
        return not len(self._history) and self._calibration.state.repeatable

    def next_episodes(self) -> int:
        """Per variant it plays: at rest, a step on each action, two fingerprints, the start and the design.

        If the test shows nothing, the first probes are played in its place.
        """
        own = (5 + len(self._pid().loops)) * len(self._task.goal.variants)
        return max(own, self._training.probe_episodes())

    def update(self, commit: Commit) -> None:
        """It adds no row if the test has shown nothing to go by."""
        task = self._task
        goal = task.goal
        training = self._training
        before = self._budget.state.snapshot()
        start = training.search.answer
        theta = self._design()
        if theta is None:
            return
        x = task.parameterisation.coordinates(theta)
        designed = Candidate(task.parameterisation.theta(x), None)
        of_design = self._budget.episodes_of(_OCCASION, designed, self._seeds)
        of_start = self._budget.episodes_of(_OCCASION, training.current(), self._seeds)
        scores = goal.scores(of_design)
        start_scores = goal.scores(of_start)
        wins = goal.compare(scores, start_scores).gain > 0
        # The start may keep the specs only by doing nothing. The design is then still the better place to search from.
        if wins or goal.mean_return(scores) > goal.mean_return(start_scores):
            training.search.move_to(x)
        if wins:
            self._best.begin_with(designed, _FIRST_CHECK * training.probe_episodes() * task.horizon)
        played = [episode for (episode,) in of_design + of_start]
        training.end_update(played, task.horizon, before, step_length=length(training.search.answer - start))

    def _design(self) -> Array | None:
        """Test the plant in each variant, and return the gains that suit them all, if there are any."""
        task = self._task
        responses = [self._response(variant) for variant in range(len(task.goal.variants))]
        plants = [each for each in responses if each is not None]
        if len(plants) < len(responses) or not self._correct_signs(plants):
            return None
        self._limit.take(dict(enumerate(plants)), updates=0)
        limit = self._limit.limit / INSIDE_FACTOR**2 if self._limit.limit < math.inf else FRAGILE
        # The included plants charge for chatter in half of their steps.
        priced_steps = task.horizon / 2 * task.description.metadata.get("chatter_cost", _USUAL_CHATTER_COST)
        pid = self._pid()
        gains = pid_design.design(
            pid.with_fixed_settings(), plants, priced_steps / pid.hold, limit, task.goal.worst_case
        )
        return None if gains is None else np.append(gains, pid.start[len(gains) :])

    def _pid(self) -> Pid:
        assert isinstance(self._task.parameterisation, Pid)
        return self._task.parameterisation

    def _response(self, variant: int) -> PlantResponse | None:
        """Play the plant at rest, and with a step on each action towards the middle of its range."""
        low, high = self._pid().action_limits()
        rest = np.clip([loop.bias for loop in self._pid().loops], low, high)
        sizes = np.where(np.isfinite(high - low), _STEP_SIZE * (high - low), 1.0) * np.where(
            high - rest < rest - low, -1, 1
        )
        at_rest, *stepped = (
            self._observations(variant, rest + step)[:: self._pid().hold] for step in [0 * rest, *np.diag(sizes)]
        )
        if (steps := min(map(len, [at_rest, *stepped]))) < FEWEST_STEPS:
            return None
        changes = np.stack([each[:steps] - at_rest[:steps] for each in stepped], axis=2) / sizes
        response = np.diff(changes, axis=0, prepend=0.0)[: usable_steps(changes)]
        if len(response) < FEWEST_STEPS:
            return None
        return PlantResponse.in_open_loop(response, at_rest[: len(response)], sizes)

    def _observations(self, variant: int, action: Array) -> Array:
        """Return the observations under a constant action, or none if that episode fails."""
        script = np.tile(action, (self._task.horizon, 1))
        theta = self._training.current().theta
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
