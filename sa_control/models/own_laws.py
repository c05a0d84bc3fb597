"""A user's own law on many probes of a model: on whole columns where a test shows that it can, and else row by row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.controllers.controller import ControllerParameterisation
from sa_control.core.policies.controllers.row_laws import RawPolicy, answers_of
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import BatchedPolicy, Fail, Parameterisation

# The test's rows see a recording's observations times these, which leads a law into its limits and its other branches.
_TESTED_FACTORS = np.array([1.0, -1.0, 0.03, 0.3, -3.0, 10.0, 1.0])
_TESTED_STEPS = 40  # of a recording, which keeps the test quick
_TESTED_MOVE = 0.3  # in coordinates, by which the rows' gains differ
_ROUNDING_OF_ACTIONS = 1e-5  # of the actions, in single precision too

Way = Callable[[ControllerParameterisation, Array, Fail], RawPolicy]


def controller_of(parameterisation: Parameterisation) -> ControllerParameterisation | None:
    """Return the parameterisation if it is a user's law of gains, from one array to another."""
    if not (isinstance(parameterisation, ControllerParameterisation) and parameterisation.is_users_code):
        return None
    return parameterisation if parameterisation.labels() and parameterisation.spaces.are_boxes else None


def by_columns(controller: ControllerParameterisation, thetas: Array, fail: Fail) -> RawPolicy:
    """Call one law for all the rows, which lie along a last axis of each gain and of the observation."""
    (leaf,) = Flat(controller.spaces.observation).leaves
    values = [controller.parameters(theta) for theta in thetas]
    gains = {
        name: values[0][name] if parameter.fixed else np.stack([each[name] for each in values], axis=-1)
        for name, parameter in controller.controller.parameters.items()
    }
    law = controller.controller.factory(**gains)
    shape = (*leaf.space["shape"], len(thetas))

    def act(observations: Array) -> Array:
        outputs = np.empty((controller.decoder.width, len(thetas)))
        outputs[:] = law(observations.T.astype(leaf.space["dtype"]).reshape(shape))
        return outputs.T

    return act


def batched_policy(way: Way, controller: ControllerParameterisation, thetas: Array, fail: Fail) -> BatchedPolicy:
    """Return the law as a policy, whose actions are all checked and clipped at once."""
    law = way(controller, thetas, fail)

    def act(observations: Array, _: Any) -> Array:
        if np.isnan(outputs := law(observations)).any():
            for row in np.flatnonzero(np.isnan(outputs).any(axis=1)).tolist():
                fail(row, FloatingPointError("The controller's action is NaN."))
        return controller.decoder.flat(outputs)

    return act


def works_on_columns(controller: ControllerParameterisation, theta: Array, observations: Array) -> bool:
    """Return whether both ways give the same actions, on a few rows with gains near θ."""
    moves = _TESTED_MOVE * np.cos(np.outer(np.arange(len(_TESTED_FACTORS)), 1 + np.arange(controller.size)))
    thetas = controller.theta(controller.coordinates(theta) + moves)
    steps = observations[:: 1 + len(observations) // _TESTED_STEPS, None] * _TESTED_FACTORS[:, None]
    try:
        with np.errstate(all="ignore"):
            other, one = (
                [*map(way(controller, thetas, lambda *_: None), steps)]
                for way in (by_columns, ControllerParameterisation.raw_policy)
            )
    except Exception:
        return False
    return np.allclose(one, other, rtol=_ROUNDING_OF_ACTIONS, atol=_ROUNDING_OF_ACTIONS * np.abs(one).mean())


def answers_on_columns(
    controller: ControllerParameterisation, thetas: Array, observations: Array, changes: Array
) -> Array:
    """Return the controller's `answers_to`, from one law for all the θ."""

    def replay(rows: Array, seen: Array) -> Array:
        law = by_columns(controller, rows, lambda *_: None)
        return np.array([law(each) for each in seen])

    return answers_of(replay, thetas, observations, changes)
