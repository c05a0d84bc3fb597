"""A loop's margins in a fitted model, for a plant whose seeds do not repeat or whose episodes are too dear to pulse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sa_control.control.margins.contour import usable_steps
from sa_control.control.margins.doubt import with_doubt
from sa_control.control.margins.margins import FROM_THE_MODEL, Margins, weakest
from sa_control.control.margins.prediction import UNSTABLE_PEAK, PlantResponse, is_smooth, peaks_of
from sa_control.control.margins.pulse_test import FEWEST_STEPS, NotKnown, PulseTest, TooSlow, pulse_obstacle
from sa_control.control.margins.pulsing import action_names
from sa_control.control.margins.survey import together
from sa_control.core.common.arrays import Array, usual_sizes
from sa_control.core.policies.parameterisation import Trace
from sa_control.core.rollout.episodes import Pulse
from sa_control.models.model import Model
from sa_control.models.model_rollout import ModelRollout
from sa_control.models.modelling import Modelling
from sa_control.models.recordings import Recording
from sa_control.models.scrutiny import Cause

# The model goes on after an episode's end, without noise, for this many times its length.
_LENGTHS_FOR_A_PEAK = 2
_LENGTHS_FOR_MARGINS = (3, 12)  # the second only if the response is too slow for the first
_MOST_QUIET_STEPS = 20_000  # which bounds the time of a test
_PULSE = 0.01  # of the usual action; small, so that a curved law answers as at its operating point
_ALTERNATIVES = 6  # models that stand for the uncertainty of the best one; each costs a rig a forecast in every round
_REFUTING_PEAK = 10.0  # a model that gives a loop which has run well this Ms contradicts its episodes


class Alternative(NamedTuple):
    """Other models that the recordings allow, one for each variant, with their answers to a pulse."""

    plants: list[Model]
    responses: list[PlantResponse]


class ModelMargins:
    """Pulses a run's models. Whatever is a list here has one entry for each variant."""

    def __init__(self, modelling: Modelling) -> None:
        self._task = modelling.task
        self._modelling = modelling

    def responses(self, theta: Array) -> list[PlantResponse]:
        """Return the models' answers to a pulse where θ has brought them, or nothing if they cannot tell Ms."""
        if self._modelling.form == "regression" or pulse_obstacle(self._task.parameterisation, self._task.horizon):
            return []
        hold = self._task.parameterisation.hold
        return [
            _plant_response(plant, start, self._operating_point(plant, start, theta)[::hold], hold)
            for plant, start in zip(self._plants(), self._modelling.longest_recordings(), strict=True)
        ]

    def alternatives(self, responses: Sequence[PlantResponse]) -> list[Alternative]:
        """Return other models that the recordings allow, at the operating points of the best models' `responses`."""
        found = []
        hold = self._task.parameterisation.hold
        for rank in range(_ALTERNATIVES):
            if plants := self._modelling.alternatives(rank):
                at_rest = self._modelling.alternatives(rank, at_rest=True)
                each_variant = zip(at_rest, self._modelling.longest_recordings(), responses, strict=False)
                own = [_plant_response(plant, start, best.baseline, hold) for plant, start, best in each_variant]
                found.append(Alternative(plants, own))
        return found

    def is_refuted(self, alternative: Alternative, played: Array, responses: Sequence[PlantResponse]) -> bool:
        """Return whether the alternative finds the `played` gains nearly unstable, while the best models do not."""
        return self._peak(played, alternative.responses) >= _REFUTING_PEAK > self._peak(played, responses)

    def margins(self, theta: Array, played: Array) -> Margins | None:
        """Return the margins of θ in the models, or None if they cannot tell.

        `played` is the nearest θ that the real plant has run.
        """
        if not (self._modelling.has_models and (responses := self.responses(theta))):
            return None
        found = self._pulsed(theta)
        diverges = self._peak(theta, responses) >= UNSTABLE_PEAK
        if found.stable is None and diverges and is_smooth(self._task.parameterisation, theta, responses):
            return Margins(stable=False, note=f"By Nyquist's criterion. {FROM_THE_MODEL}")
        standing = [each for each in self.alternatives(responses) if not self.is_refuted(each, played, responses)]
        return with_doubt(
            found, [self._peak(theta, each.responses) for each in standing], self.causes(), self._task.description.dt
        )

    def causes(self) -> list[Cause]:
        """Return the reasons to doubt the models, one of each kind."""
        plants = self._modelling.plants() if self._modelling.has_models else []
        return list({cause.kind: cause for plant in plants for cause in sorted(plant.causes())}.values())

    def _plants(self) -> list[Model]:
        return [each.at_rest() for each in self._modelling.plants()]

    def _peak(self, theta: Array, responses: Sequence[PlantResponse]) -> float:
        return float(peaks_of(self._task.parameterisation, theta[None], responses).max(initial=0.0))

    def _operating_point(self, plant: Model, start: Recording, theta: Array) -> Array:
        """Return the observations of an episode under θ, and of the quiet time after it, in which it is pulsed."""
        parameterisation = self._task.parameterisation
        steps = len(start.actions) + max(FEWEST_STEPS, _LENGTHS_FOR_A_PEAK * len(start.actions))
        if not parameterisation.is_users_code:  # a ready controller is linear, and so alike at every point
            return np.zeros((steps, start.observations.shape[1]))
        rollout = ModelRollout(plant.without_endings(), parameterisation, [start], steps)
        return rollout.play(theta[None]).observations[1:, 0, 0]

    def _pulsed(self, theta: Array) -> Margins:
        """Return the margins of θ, by the pulse test of each loop in each variant's model."""
        names = action_names(self._task.parameterisation, self._task.description)
        each_variant = zip(self._task.goal.variants, self._plants(), self._modelling.longest_recordings(), strict=True)
        loops = {
            (variant, name): margins
            for variant, plant, start in each_variant
            for name, margins in zip(names, self._loop_margins(plant, start, theta), strict=True)
        }
        found = weakest(loops)
        return replace(found, note=FROM_THE_MODEL if found.stable else f"{found.note} {FROM_THE_MODEL}")

    def _loop_margins(self, plant: Model, start: Recording, theta: Array) -> list[Margins]:
        parameterisation = self._task.parameterisation
        description = self._task.description
        count = start.actions.shape[1]
        for lengths in _LENGTHS_FOR_MARGINS:
            steps = len(start.actions) + min(_MOST_QUIET_STEPS, lengths * len(start.actions))
            play = partial(_trace, ModelRollout(plant.without_endings(), parameterisation, [start], steps), theta)
            try:
                test = PulseTest(parameterisation, play(None), play, description.dt, description.metadata)
                found = together(test, [test.measure(action) for action in range(count)])
            except TooSlow:
                continue
            except NotKnown as error:
                return [Margins(note=str(error))] * count
            # In place of the operating point
            return [replace(each, note=FROM_THE_MODEL) if each.stable else each for each in found]
        return [Margins(note="the response to a pulse dies away too slowly, so the loop may be barely stable.")] * count


def _plant_response(plant: Model, start: Recording, baseline: Array, hold: int) -> PlantResponse:
    """Return a model's answer to a pulse that is held for so many steps, at the controller's samples in `baseline`."""
    steps = len(baseline) * hold - len(start.actions)
    response = np.nan_to_num(plant.pulse_response(steps))
    if hold > 1:
        response = np.diff(np.cumsum(response, axis=0)[::hold], axis=0, prepend=0.0)
    response = response[: max(FEWEST_STEPS, usable_steps(response))]
    return PlantResponse.in_open_loop(response, baseline, _PULSE * usual_sizes(start.actions))


def _trace(rollout: ModelRollout, theta: Array, pulse: Pulse | None) -> Trace:
    returns, observations, actions = rollout.play(theta[None], pulse=pulse)
    if not returns[0, 0] > -np.inf:
        raise NotKnown("its episode failed.")
    return Trace(observations[:, 0, 0], actions[:, 0, 0])
