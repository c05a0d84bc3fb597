"""A user's own law on many probes of a model: on whole columns where a test shows that it can, and else row by row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sa_control.common.arrays import Array, set_row
from sa_control.policies.controllers.controller import ControllerParameterisation, with_each_change
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import BatchedPolicy, Fail, Parameterisation

# The test's rows see a recording's observations times these, which leads a law into its limits and its other branches.
_TESTED_FACTORS = np.array([1.0, -1.0, 0.03, 0.3, -3.0, 10.0, 1.0])
_TESTED_STEPS, _TESTED_MOVE = 40, 0.3  # and their gains differ by up to this, in coordinates
_ROUNDING = 1e-5  # of the actions, in single precision too

RawPolicy = Callable[[Array], Array]  # from rows of flat observations to the law's outputs, before they are clipped
Way = Callable[[ControllerParameterisation, Array, Fail], RawPolicy]


def controller_of(parameterisation: Parameterisation) -> ControllerParameterisation | None:
    """Return the parameterisation if it is a user's law of gains, from one array to another."""
    if not (isinstance(parameterisation, ControllerParameterisation) and parameterisation.needs_code):
        return None
    return parameterisation if parameterisation.labels() and parameterisation.spaces.are_boxes else None


def by_rows(controller: ControllerParameterisation, thetas: Array, fail: Fail) -> RawPolicy:
    """Call each row's law in turn. One that fails gives NaN from then on."""
    seen, laws = Flat(controller.spaces.observation), {}
    for row, theta in enumerate(thetas):
        try:
            laws[row] = controller.controller.factory(**controller.parameters(theta))
        except Exception as error:
            fail(row, error)

    def act(observations: Array) -> Array:
        typed, outputs = seen.unpack_batch(observations), np.full((len(thetas), controller.decoder.width), np.nan)
        for row, law in list(laws.items()):
            try:
                set_row(outputs, row, law(typed[row]))
            except Exception as error:
                del laws[row]
                is_finite = np.isfinite(observations[row]).all()
                fail(row, error if is_finite else FloatingPointError("An observation is not finite."))
        return outputs

    return act


def by_columns(controller: ControllerParameterisation, thetas: Array, fail: Fail) -> RawPolicy:
    """Call one law for all the rows, which lie along a last axis of each gain and of the observation."""
    (leaf,), values = Flat(controller.spaces.observation).leaves, [controller.parameters(theta) for theta in thetas]
    gains = {
        name: values[0][name] if parameter.fixed else np.stack([each[name] for each in values], axis=-1)
        for name, parameter in controller.controller.parameters.items()
    }
    law, shape = controller.controller.factory(**gains), (*leaf.space["shape"], len(thetas))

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
            other, one = ([*map(way(controller, thetas, lambda *_: None), steps)] for way in (by_columns, by_rows))
    except Exception:
        return False
    return np.allclose(one, other, rtol=_ROUNDING, atol=_ROUNDING * np.abs(one).mean())


def answers_on_columns(
    controller: ControllerParameterisation, thetas: Array, observations: Array, changes: Array
) -> Array:
    """Return the controller's `answers_to`, from one law for all the θ."""
    first, pulses = len(observations) - len(changes), changes.shape[2]
    seen = with_each_change(observations, changes).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        law = by_columns(controller, np.repeat(thetas, 1 + pulses, axis=0), lambda *_: None)
        actions = np.array([law(each) for each in np.tile(seen, (1, len(thetas), 1))])[first:]
        actions = actions.reshape(len(changes), len(thetas), 1 + pulses, -1).transpose(1, 0, 3, 2)
        return actions[..., 1:] - actions[..., :1]
