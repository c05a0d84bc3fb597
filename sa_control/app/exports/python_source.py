"""A policy as plain Python over numpy."""

from __future__ import annotations

import inspect
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from sa_control.app.exports.formulas import constants, signals
from sa_control.control.controllers.pid import Pid
from sa_control.control.controllers.ready import StateFeedback
from sa_control.core.common.files import strict_json
from sa_control.core.policies import codec
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.network import Network
from sa_control.core.policies.parameterisation import PolicyParts

_HEADER = '''"""Exported by sa-control. Call reset() when an episode starts, and act(observation) for each action."""
'''

_NETWORK = """
_encode = Encoder(POLICY["observation_space"])
_decoder = Decoder(POLICY["action_space"])
# The normaliser is folded into the first layer, and the action's range into the last.
_layers = [(np.reshape(weights, shape), np.reshape(bias, shape[:2])) for weights, bias, shape in POLICY["layers"]]
"""
_BODIES = {False: "lambda features: forward(_layers, features)", True: "Memory(_layers)"}  # by whether it has a memory
_RESET = """

def reset():
    global _body
    _body = {body}


def _outputs(observation):
    return _body(_encode(observation)[None])
"""
_RESET_WITH_DRAWS = """

def reset(seed=None):
    global _body, _draws
    _body = {body}
    seed = np.random.SeedSequence().entropy if seed is None else int(seed)
    _draws = Draws(_decoder, np.array(POLICY["deviations"]), [seed])


def _outputs(observation):
    return _body(_encode(observation)[None]) + _draws.next()
"""
_ACT = """

def act(observation):
    return _decoder.decode(_outputs(observation))[0]


reset()
"""
_ACT_WITH_MASK = """

def act(observation, action_mask):
    return _decoder.decode(masked(_outputs(observation), flat_mask(action_mask, _decoder.width)))[0]


reset()
"""

_PID = """\
import numpy as np


class Loop:
    def __init__(self, kp, ki, kd, dt, smoothing, low, high, bias, integral_low, integral_high):
        self.kp, self.ki, self.kd, self.dt, self.smoothing, self.low, self.high = kp, ki, kd, dt, smoothing, low, high
        self.bias, self.integral_low, self.integral_high = bias, integral_low, integral_high
        self.integral, self.rate, self.previous, self.output = 0.0, 0.0, np.nan, min(max(bias, low), high)

    def step(self, error, proportional, differentiated):
        previous, self.previous = self.previous, differentiated + 0 * proportional  # NaN after a bad reading
        if not np.isfinite(error + proportional + differentiated):  # a bad reading: hold the output
            return self.output
        if np.isfinite(previous):
            self.rate += self.smoothing * ((differentiated - previous) / self.dt - self.rate)
        direct = self.kp * proportional + self.kd * self.rate + self.bias
        # Anti-windup: the integral may grow only until the output reaches its limit.
        lowest, highest = min(self.integral, self.low - direct), max(self.integral, self.high - direct)
        integral = min(max(self.integral + self.ki * error * self.dt, lowest), highest)
        self.integral = min(max(integral, self.integral_low), self.integral_high)
        self.output = min(max(direct + self.integral, self.low), self.high)
        return self.output


def reset():
    global loops
    loops = [{loops}]


def act(observation):  # call it with a period of {dt!r}
    seen, action = {seen}.tolist(), []
{steps}    return {action}


reset()
"""

_STATELESS = '''
import numpy as np

{name} = np.array({values})


def reset():
    """This controller has no state."""


def act(observation):
    action = {formula}
    return {action}
'''
_STATE_FEEDBACK = "np.nan_to_num(-(K @ np.ravel(observation)))  # 0 for NaN, after a bad reading"


def python_files(parts: PolicyParts, path: Path) -> dict[Path, bytes]:
    """Return one module with `act` and `reset`."""
    parameterisation = parts.parameterisation
    if isinstance(parameterisation, Network):
        body = _network(parameterisation, parts)
    elif isinstance(parameterisation, Pid):
        body = _pid(parameterisation, parts)
    else:
        ((name, values),) = parameterisation.parameters(parts.candidate.theta).items()
        formula = _STATE_FEEDBACK if isinstance(parameterisation, StateFeedback) else "np.ravel(theta)"
        listed = np.array(values, dtype=float).tolist()
        body = _STATELESS.format(name=name, values=listed, formula=formula, action=_into_space(parts))
    return {path: (_HEADER + body).encode()}


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "np.inf" if value > 0 else "-np.inf"


def _into_space(parts: PolicyParts) -> str:
    """Return an expression that brings `action` into the action space."""
    levels = codec.Levels(parts.parameterisation.spaces.action)
    clipped = f"np.clip(action, {levels.low.tolist()}, {levels.high.tolist()})"
    if levels.is_integer:
        clipped = f"np.rint({clipped})"
    return f'{clipped}.astype("{levels.dtype}").reshape({levels.shape})'


def _network(network: Network, parts: PolicyParts) -> str:
    layers = network.stacked(parts.candidate.theta[None], parts.candidate.normaliser)
    data: dict[str, Any] = {
        "observation_space": network.spaces.observation,
        "action_space": network.spaces.action,
        "layers": [(weights.ravel(), bias.ravel(), weights.shape) for weights, bias in layers],
    }
    if network.spreads:
        data["deviations"] = network.spreads.deviations(parts.candidate.theta[None])
    reset = (_RESET_WITH_DRAWS if network.spreads else _RESET).format(body=_BODIES[network.has_memory])
    code = inspect.getsource(codec).split('"""', 2)[2]
    # repr keeps a user's dictionary keys as text, whatever they hold.
    policy = f"\n\nPOLICY = json.loads({json.dumps(strict_json(data))!r})\n"
    return "".join(["\nimport json", code, policy, _NETWORK, reset, _ACT_WITH_MASK if network.uses_masks else _ACT])


def _pid(parameterisation: Pid, parts: PolicyParts) -> str:
    loops = []
    steps = ""
    for number, (gains, loop) in enumerate(
        zip(
            parameterisation.gains_by_loop(parts.candidate.theta),
            parameterisation.loops_at(parts.candidate.theta),
            strict=True,
        )
    ):
        arguments = (f"{name}={_number(value)}" for name, value in constants(gains, loop).items())
        loops.append(f"Loop({', '.join(arguments)})")
        error, proportional, differentiated = signals(loop, "seen")
        steps += f"    error = {error}\n"
        steps += f"    action.append(loops[{number}].step(error, {proportional}, {differentiated}))\n"
    paths = ["".join(f"[{key!r}]" for key in leaf.path) for leaf in Flat(parameterisation.spaces.observation).leaves]
    arrays = ", ".join(f"np.ravel(observation{path})" for path in paths)
    seen = arrays if len(paths) == 1 else f"np.concatenate([{arrays}], dtype=float)"
    return _PID.format(
        dt=parameterisation.period,
        loops=",\n             ".join(loops),
        seen=seen,
        steps=steps,
        action=_into_space(parts),
    )
