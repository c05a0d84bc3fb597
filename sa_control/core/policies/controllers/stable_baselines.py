"""A Stable-Baselines3 model as a controller, and its tuned weights back into the model."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import flat_mask
from sa_control.core.policies.controllers.controller import Controller, MaskedWeights
from sa_control.core.policies.controllers.torch_adapter import torch_controller
from sa_control.core.policies.spaces import spaces_of

_ACTORS = "actor", "q_net"  # where SAC, TD3 and DQN keep the network that acts; PPO and A2C have `action_net`
_HEADS = "action_net", "mu", "q_net"  # within it


def model_controller(model: Any, normalizer: Any, parameters: str | Iterable[str] | None) -> Controller:
    """Return the model's deterministic policy, behind a `VecNormalize`'s frozen statistics.

    By default the last layer is tuned.
    """
    policy: Any = getattr(model, "policy", None)
    if not (hasattr(policy, "named_parameters") and hasattr(policy, "predict")):
        raise UsageError(f"fine_tune needs a Stable-Baselines3 model, not {type(model).__name__}.")
    if hasattr(policy, "lstm_actor"):
        raise UsageError("fine_tune cannot carry a recurrent policy's state. Use torch_controller with your own act.")
    if normalizer is not None and not hasattr(normalizer, "normalize_obs"):
        raise UsageError(f"vec_normalize must be a VecNormalize, not {type(normalizer).__name__}.")
    frozen = copy.deepcopy(normalizer)  # which leaves its environments behind
    controller = torch_controller(_without_training(policy), parameters or _last_layer(policy), partial(_act, frozen))
    takes_masks = "action_masks" in inspect.signature(policy.predict).parameters
    if takes_masks:
        body = controller.body
        controller = MaskedWeights(controller.factory, **controller.parameters)
        controller.body = body
    controller.trained_in = spaces_of(policy.observation_space, policy.action_space)
    return controller


def _without_training(policy: Any) -> Any:
    """Return a copy without what learning has left on it: optimisers, and distributions, whose tensors cannot be
    copied.
    """
    left_out: dict[int, Any] = {}
    for module in policy.modules():
        for name, value in vars(module).items():
            if name == "optimizer":
                left_out[id(value)] = None
            elif name == "action_dist":
                left_out |= {id(each): None for each in vars(value).values() if _is_left_by_a_forward_pass(each)}
    return copy.deepcopy(policy, left_out)


def _is_left_by_a_forward_pass(value: Any) -> bool:
    """Return whether the value holds a tensor that torch cannot copy. `predict` makes each of those anew."""
    import torch

    if isinstance(value, list):
        return any(map(_is_left_by_a_forward_pass, value))
    return isinstance(value, torch.distributions.Distribution) or getattr(value, "grad_fn", None) is not None


def _last_layer(policy: Any) -> list[str]:
    """Return the names of its parameters, but for those that are frozen."""
    owner = next((f"{name}." for name in _ACTORS if hasattr(policy, name)), "")
    prefixes = tuple(f"{owner}{head}." for head in _HEADS)
    names = [name for name, _ in policy.named_parameters() if name.startswith(prefixes)]
    if not names:
        raise UsageError("Cannot find this model's last layer. Name it with parameters, as in 'action_net.*'.")
    layer = names[-1].rpartition(".")[0]
    free = [name for name in names if name.startswith(f"{layer}.") and policy.get_parameter(name).requires_grad]
    if not free:
        raise UsageError(f"This model's last layer is frozen. To tune it all the same, give parameters='{layer}.*'.")
    return free


def _act(normalizer: Any, policy: Any, observation: Any, mask: Any = None) -> Any:
    seen = observation if normalizer is None else normalizer.normalize_obs(observation)
    masks = {} if mask is None else {"action_masks": flat_mask(mask, policy.action_net.out_features)}
    return policy.predict(seen, deterministic=True, **masks)[0]


def write_back(model: Any, values: Mapping[str, Any]) -> None:
    """Put tuned parameters into the model's own policy."""
    import torch

    with torch.no_grad():
        for name, value in values.items():
            model.policy.get_parameter(name).copy_(torch.as_tensor(np.asarray(value)))
