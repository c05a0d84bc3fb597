"""A policy as a file that runs without sa-control: plain Python over numpy, or ONNX."""

from __future__ import annotations

import inspect
import json
from pathlib import Path
from types import ModuleType

from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike, strict_json, write_atomically
from sa_control.policies import codec, laws
from sa_control.policies.controller import ControllerModel
from sa_control.policies.network import Network
from sa_control.policies.onnx_graph import onnx_bytes
from sa_control.policies.policy import Policy, load_policy

_HEADER = '''"""A policy exported by sa-control. It needs only numpy.

Call act(observation) for each action, and reset() when an episode starts.
"""

import json
'''

_NETWORK = '''
_encode = Encoder(POLICY["observation_space"])
_decoder = Decoder(POLICY["action_space"])
# The normaliser is folded into the first layer, and the action's range into the last.
_layers = [(np.reshape(weights, shape), np.reshape(bias, shape[:2])) for weights, bias, shape in POLICY["layers"]]


def reset():
    """A network has no state."""


def act(observation):
    return _decoder.decode(forward(_layers, _encode(observation)[None]))[0]
'''

_CONTROLLER = """
_decoder = Decoder(POLICY["action_space"])


def reset():
    global _law
    _law = LAWS[POLICY["law"]](**POLICY["arguments"])


def act(observation):
    return _decoder.conform(_law(observation))


reset()
"""


def export(policy: Policy | PathLike, out: PathLike) -> None:
    """Write a policy, a policy file or a run's policy to `out`, which ends in .py or .onnx."""
    suffix = Path(out).suffix.lower()
    if suffix not in (".py", ".onnx"):
        raise UsageError(f"Cannot export to {out}. Give a name that ends in .py or .onnx.")
    try:
        policy = policy if isinstance(policy, Policy) else load_policy(policy)
    except UsageError as error:
        if "your own controller" not in str(error):
            raise
        raise _own_controller() from None
    write_atomically(out, _python_source(policy) if suffix == ".py" else onnx_bytes(policy))


def _own_controller() -> UsageError:
    return UsageError("Your own controller's code cannot be exported. Copy its values from policy.json into it.")


def _body(module: ModuleType) -> str:
    return inspect.getsource(module).split('"""', 2)[2]


def _python_source(policy: Policy) -> str:
    model = policy._model
    data: dict[str, object] = {"observation_space": model.spaces.observation, "action_space": model.spaces.action}
    if isinstance(model, Network):
        code, ending = [codec], _NETWORK
        layers = model.stacked(policy.theta[None], policy._normaliser)
        data["layers"] = [(weights.ravel(), bias.ravel(), weights.shape) for weights, bias in layers]
    elif isinstance(model, ControllerModel) and model.settings is not None:
        code, ending = [codec, laws], _CONTROLLER
        data |= {"law": model.name, "arguments": policy.parameters | model.settings}
    else:
        raise _own_controller()
    text = json.dumps(strict_json(data))
    # repr keeps a user's dictionary keys as text, whatever they hold.
    return "".join([_HEADER, *map(_body, code), f"\n\nPOLICY = json.loads({text!r})\n", ending])
