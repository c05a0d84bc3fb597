"""A loop's margins in a fitted model, for a plant whose seeds do not repeat or whose episodes are too dear to pulse."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sa_control.common.arrays import Array
from sa_control.margins.contour import usable_steps
from sa_control.margins.decay import grows
from sa_control.margins.margins import FROM_THE_MODEL, Margins, rounded_up, weakest
from sa_control.margins.prediction import UNSTABLE_PEAK, PlantResponse, predicted_peaks, sensitivities
from sa_control.margins.pulse_test import FEWEST_STEPS, NotKnown, PulseTest, TooSlow
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import Trace
from sa_control.rollout.episodes import Episode, Pulse
from sa_control.surrogate import own_laws
from sa_control.surrogate.linear_dynamics import LinearDynamics
from sa_control.surrogate.model_rollout import ModelRollout
from sa_control.surrogate.plant_model import PlantModel
from sa_control.surrogate.recordings import Recording
from sa_control.tuning.setup.task import Task

# The model goes on after an episode's end, without noise, for this many times its length.
_FOR_A_PEAK, _FOR_MARGINS, _MOST_STEPS = 2, (3, 12), 20_000
_SMALL = 0.01  # of the usual action, for a pulse
_DISAGREEMENT = 0.1  # of Ms, between a pulse and its opposite


def operating_point(task: Task, plant: PlantModel, start: Recording, theta: Array) -> Array:
    """Return the observations of an episode under θ, and of the quiet time after it in which a pulse is answered."""
    steps = len(start.actions) + max(FEWEST_STEPS, _FOR_A_PEAK * len(start.actions))
    if not task.parameterisation.needs_code:  # a ready controller is linear, and so alike at every point
        return np.zeros((steps, start.observations.shape[1]))
    rollout = ModelRollout(plant.without_endings(), task.parameterisation, [start], steps)
    return rollout.play(theta[None]).observations[1:, 0, 0]


def plant_response(plant: PlantModel, start: Recording, baseline: Array) -> PlantResponse:
    """Return the transfer functions' answer to a pulse, at an operating point."""
    assert plant.linear is not None
    dynamics = plant.dynamics if isinstance(plant.dynamics, LinearDynamics) else plant.linear.best()
    response = np.nan_to_num(dynamics.pulse_response(len(baseline) - len(start.actions)))
    response = response[: max(FEWEST_STEPS, usable_steps(response))]
    usual = np.abs(start.actions).mean(axis=0)
    return PlantResponse.in_open_loop(response, baseline, _SMALL * np.where(usual > 0, usual, 1.0))


def peaks(task: Task, thetas: Array, responses: Sequence[PlantResponse]) -> Array:
    """Return Ms, with a row for each θ and a column for each response."""
    found = [predicted_peaks(_answers(task, thetas, each), each) for each in responses]
    return np.reshape(found, (len(responses), len(thetas))).T


def is_stable(task: Task, theta: Array, responses: Sequence[PlantResponse]) -> bool:
    """Return whether no loop diverges under θ. One that does so slowly can have a small Ms."""
    found = (sensitivities(_answers(task, theta[None], each), each) for each in responses)
    return all(exists[0] and not grows(response[:, 0]) for response, exists in found)


def _answers(task: Task, thetas: Array, plant: PlantResponse) -> Array:
    own = own_laws.controller_of(task.parameterisation)
    if own and len(thetas) > 1 and own_laws.works_on_columns(own, thetas[0], plant.baseline):
        with contextlib.suppress(Exception):  # from a branch of the law that the test did not reach
            return own_laws.answers_on_columns(own, thetas, plant.baseline, plant.changes)
    return task.parameterisation.answers_to(thetas, plant.baseline, plant.changes)


def is_smooth(task: Task, theta: Array, responses: Sequence[PlantResponse]) -> bool:
    """Return whether the law answers opposite changes oppositely. An on-off law does not, so its Ms says nothing."""
    opposite = [each._replace(sizes=-each.sizes) for each in responses]
    return np.allclose(peaks(task, theta[None], responses), peaks(task, theta[None], opposite), rtol=_DISAGREEMENT)


def margins_in_model(task: Task, plants: Sequence[PlantModel], starts: Sequence[Recording], theta: Array) -> Margins:
    """Return the margins of θ, by the pulse test in each variant's model."""
    names = Flat(task.parameterisation.spaces.action).names("action", task.description.metadata.get("action_names", []))
    loops = {
        (variant, name): _loop_margins(task, plant, start, theta, action)
        for variant, plant, start in zip(task.goal.variants, plants, starts, strict=True)
        for action, name in enumerate(names)
    }
    found = weakest(loops)
    return replace(found, note=FROM_THE_MODEL if found.stable else f"{found.note} {FROM_THE_MODEL}")


def with_doubt(margins: Margins, rivals_peaks: Array) -> Margins:
    """Add the range of Ms in the rival models. Stability is not known if one of them is unstable."""
    if not (margins.stable and margins.max_sensitivity and rivals_peaks.size):
        return margins
    if rivals_peaks.max() >= UNSTABLE_PEAK:
        return Margins(note=f"Some of the models that fit the episodes are unstable with these gains. {margins.note}")
    low, high = min(rivals_peaks.min(), margins.max_sensitivity), max(rivals_peaks.max(), margins.max_sensitivity)
    return replace(
        margins, note=f"{margins.note} Models that fit as well give an Ms of {low:.2f} to {rounded_up(high)}."
    )


def _loop_margins(task: Task, plant: PlantModel, start: Recording, theta: Array, action: int) -> Margins:
    found = Margins()
    for factor in _FOR_MARGINS:  # the longer one only if the response is too slow for the shorter
        steps = len(start.actions) + min(_MOST_STEPS, factor * len(start.actions))
        play = partial(_episode, ModelRollout(plant.without_endings(), task.parameterisation, [start], steps), theta)
        try:
            test = PulseTest(task.parameterisation, play(None), play, task.description.dt, task.description.metadata)
            found = test.margins(action)
            return replace(found, note=FROM_THE_MODEL) if found.stable else found  # in place of the operating point
        except TooSlow:
            found = Margins(note="the response to a pulse dies away too slowly, so the loop may be barely stable.")
        except NotKnown as error:
            return Margins(note=str(error))
    return found


def _episode(rollout: ModelRollout, theta: Array, pulse: Pulse | None) -> Episode:
    returns, observations, actions = rollout.play(theta[None], pulse=pulse)
    trace = Trace(observations[:, 0, 0], actions[:, 0, 0]) if returns[0, 0] > -np.inf else None
    return Episode(np.zeros(len(actions)), trace=trace)
