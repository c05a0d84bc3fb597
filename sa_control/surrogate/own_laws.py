"""A user's own law on many probes of a model: on whole columns where a test shows that it can, and else row by row."""

from __future__ import annotations

from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.controllers.controller import ControllerParameterisation
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import BatchedPolicy, Fail, Parameterisation

# The test's rows see a recording's observations times these, which leads a law into its limits and its other branches.
_TESTED_FACTORS = np.array([1.0, -1.0, 0.03, 0.3, -3.0, 10.0, 1.0])
_TESTED_STEPS, _TESTED_MOVE = 60, 0.3  # and their gains differ by up to this, in coordinates
_ROUNDING = 1e-5  # of the actions, in single precision too


def controller_of(parameterisation: Parameterisation) -> ControllerParameterisation | None:
    """Return the parameterisation if it is a user's law of gains, from one array to another."""
    if not (isinstance(parameterisation, ControllerParameterisation) and parameterisation.needs_code):
        return None
    is_plain = all(space["type"] == "Box" for space in parameterisation.spaces)
    return parameterisation if parameterisation.labels() and is_plain else None


def by_rows(controller: ControllerParameterisation, thetas: Array, fail: Fail) -> BatchedPolicy:
    """Call each row's law in turn, but check and clip all their actions at once."""
    seen, laws = Flat(controller.spaces.observation), {}
    for row, theta in enumerate(thetas):
        try:
            laws[row] = controller.controller.factory(**controller.parameters(theta))
        except Exception as error:
            fail(row, error)

    def act(observations: Array, _: Any) -> Array:
        typed, outputs = seen.unpack_batch(observations), np.zeros((len(thetas), *controller.spaces.action["shape"]))
        for row, law in list(laws.items()):
            try:
                outputs[row] = law(typed[row])
            except Exception as error:
                del laws[row]
                is_finite = np.isfinite(observations[row]).all()
                fail(row, error if is_finite else FloatingPointError("An observation is not finite."))
        return _clipped(controller, outputs.reshape(len(thetas), -1), fail)

    return act


def by_columns(controller: ControllerParameterisation, thetas: Array, fail: Fail) -> BatchedPolicy:
    """Call one law for all the rows, which lie along a last axis of each gain and of the observation."""
    seen, values = Flat(controller.spaces.observation), [controller.parameters(theta) for theta in thetas]
    gains = {
        name: values[0][name] if parameter.fixed else np.stack([each[name] for each in values], axis=-1)
        for name, parameter in controller.controller.parameters.items()
    }
    law, outputs = controller.controller.factory(**gains), np.empty((controller.decoder.width, len(thetas)))

    def act(observations: Array, _: Any) -> Array:
        outputs[:] = law(np.moveaxis(seen.unpack_batch(observations), 0, -1))
        return _clipped(controller, outputs.T, fail)

    return act


def works_on_columns(controller: ControllerParameterisation, theta: Array, observations: Array) -> bool:
    """Return whether both ways give the same actions, on a few rows with gains near θ."""
    moves = _TESTED_MOVE * np.cos(np.outer(np.arange(len(_TESTED_FACTORS)), 1 + np.arange(controller.size)))
    thetas, failed = controller.theta(controller.coordinates(theta) + moves), []
    rows = observations[:: 1 + len(observations) // _TESTED_STEPS, None] * _TESTED_FACTORS[:, None]
    try:
        with np.errstate(all="ignore"):
            laws = [way(controller, thetas, lambda row, _: failed.append(row)) for way in (by_rows, by_columns)]
            one, other = ([law(each, None) for each in rows] for law in laws)
    except Exception:
        return False
    return not failed and np.allclose(one, other, rtol=_ROUNDING, atol=_ROUNDING * np.abs(one).mean())


def _clipped(controller: ControllerParameterisation, outputs: Array, fail: Fail) -> Array:
    if np.isnan(outputs).any():
        for row in np.flatnonzero(np.isnan(outputs).any(axis=1)).tolist():
            fail(row, FloatingPointError("The controller's action is NaN."))
    return controller.decoder.flat(outputs)
