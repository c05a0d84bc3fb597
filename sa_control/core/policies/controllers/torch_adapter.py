"""A `torch.nn.Module` as a controller. torch is imported only by those who already have a module."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.policies.controllers.controller import Controller, Weights
from sa_control.core.policies.controllers.parameter import Parameter
from sa_control.core.policies.controllers.row_laws import Law


def torch_controller(
    module: Any, parameters: str | Iterable[str] | None = None, act: Callable[..., Any] | None = None
) -> Controller:
    """Make a controller that tunes a copy of a `torch.nn.Module`.

    Args:
        module: the network, which is left as it is.
        parameters: patterns of the names to tune, such as "head.*". By default all that `requires_grad`.
        act: `act(module, observation)` gives the action from the raw observation. By default it is
            `module(observation)`. A Discrete space needs one, as in `lambda net, obs: net(torch.tensor(obs)).argmax()`.

    Returns:
        A `Controller` to pass as `policy`. The result's `parameters` fit `module.load_state_dict`, as tensors.

    Raises:
        UsageError: if `module` is no module, or a pattern matches none of its parameters.

    Example:
        >>> import torch
        >>> list(sa.torch_controller(torch.nn.Linear(4, 1), "weight").parameters)
        ['weight']
    """
    if not hasattr(module, "named_parameters"):
        raise UsageError(f"torch_controller needs a torch.nn.Module, not {type(module).__name__}.")
    template = copy.deepcopy(module).cpu().eval()
    tensors = dict(template.named_parameters())
    chosen = {name: tensors[name].detach().double().numpy() for name in _chosen_names(tensors, parameters)}

    def factory(**values: Any) -> Law:
        import torch

        own = copy.deepcopy(template)
        with torch.no_grad():
            for name, value in values.items():
                own.get_parameter(name).copy_(torch.as_tensor(value))
        dtype = next(own.parameters()).dtype

        def law(observation: Any, *mask: Any) -> Any:
            with torch.no_grad():
                if act is None:
                    action = own(torch.tensor(np.array(observation), dtype=dtype))
                else:
                    action = act(own, observation, *mask)
            return action.numpy() if isinstance(action, torch.Tensor) else action

        return law

    scales = {name: _scale(name, tensors) for name in chosen}
    controller = Weights(factory, **{name: Parameter(value, scale=scales[name]) for name, value in chosen.items()})
    others = {name: tensor for name, tensor in [*tensors.items(), *template.named_buffers()] if name not in chosen}
    controller.body = _checksum({name: tensor.detach().double().numpy() for name, tensor in others.items()})
    return controller


def _checksum(arrays: Mapping[str, Any]) -> str | None:
    """Return a short text that differs if any of the numbers does, or None if there are none."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(np.asarray(arrays[name], dtype="<f8").tobytes())
    return digest.hexdigest()[:16] if arrays else None


def _chosen_names(tensors: Mapping[str, Any], parameters: str | Iterable[str] | None) -> list[str]:
    if parameters is None:
        names = [name for name, tensor in tensors.items() if tensor.requires_grad]
        if not names:
            raise UsageError("The module has no parameter that requires_grad. Name those to tune with parameters.")
        return names
    patterns = [parameters] if isinstance(parameters, str) else list(parameters)
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in tensors):
            raise unknown("parameter of the module", pattern, tensors)
    return [name for name in tensors if any(fnmatchcase(name, pattern) for pattern in patterns)]


def _scale(name: str, tensors: dict[str, Any]) -> float:
    """Return the layer's own size, or if that is small, the size at which its output would be about as large as its
    inputs.
    """
    own = tensors[name].detach().double().numpy()
    weight = tensors.get(name.removesuffix("bias") + "weight", tensors[name])
    inputs = math.prod(weight.shape[1:]) or 1
    return max(float(np.sqrt(np.mean(own**2))), 1 / math.sqrt(inputs))
