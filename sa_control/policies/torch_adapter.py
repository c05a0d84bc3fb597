"""A `torch.nn.Module` as a controller. torch is imported only by those who already have a module."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from sa_control.common.errors import UsageError, unknown
from sa_control.policies.controller import Controller, Law
from sa_control.policies.parameter import Parameter


def torch_controller(
    module: Any, parameters: str | Iterable[str] | None = None, act: Callable[[Any, Any], Any] | None = None
) -> Controller:
    """Tune a copy of `module`: all its parameters, or those whose names match `parameters` ("head.*").

    The action is `module(observation)`, or `act(module, observation)`, which gets the raw observation. For a
    Discrete space pass `act`, as in `lambda net, obs: net(torch.as_tensor(obs)).argmax()`.
    """
    if not hasattr(module, "named_parameters"):
        raise UsageError(f"torch_controller needs a torch.nn.Module, not {type(module).__name__}.")
    template = copy.deepcopy(module).cpu().eval()
    tensors = dict(template.named_parameters())
    patterns = ["*"] if parameters is None else [parameters] if isinstance(parameters, str) else list(parameters)
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in tensors):
            raise unknown("parameter of the module", pattern, tensors)
    chosen = {
        name: tensor.detach().double().numpy()
        for name, tensor in tensors.items()
        if any(fnmatchcase(name, pattern) for pattern in patterns)
    }

    def factory(**values: Any) -> Law:
        import torch

        own = copy.deepcopy(template)
        with torch.no_grad():
            for name, value in values.items():
                own.get_parameter(name).copy_(torch.as_tensor(value))
        dtype = next(own.parameters()).dtype

        def law(observation: Any) -> Any:
            with torch.no_grad():
                action = own(torch.tensor(np.array(observation), dtype=dtype)) if act is None else act(own, observation)
            return action.numpy() if isinstance(action, torch.Tensor) else action

        return law

    # A trained layer's own size says how far its weights may move.
    scales = {name: max(0.05, float(np.sqrt(np.mean(value**2)))) for name, value in chosen.items()}
    controller = Controller(factory, **{name: Parameter(value, scale=scales[name]) for name, value in chosen.items()})
    controller._rugged = True
    return controller
