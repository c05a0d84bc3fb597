"""Tune policies and controllers in any Gymnasium environment, with no gradients and no gains to choose."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Loaded on first use, so that `--help` and worker processes start quickly.
_HOMES = {
    "tune": "tuning.tuner",
    "Tuner": "tuning.tuner",
    "Result": "tuning.result",
    "evaluate": "tuning.evaluation",
    "compare": "analysis.comparison",
    "report": "analysis.report",
    "minimize": "optim.minimize",
    "optimizer": "optim.ask_tell",
    "load_optimizer": "optim.ask_tell",
    "Policy": "policies.policy",
    "load_policy": "policies.policy",
    "export": "policies.export",
    "Controller": "policies.controller",
    "Parameter": "policies.parameter",
    "torch_controller": "policies.torch_adapter",
    "UsageError": "common.errors",
    "EpisodeError": "common.errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from sa_control.analysis.comparison import compare as compare
    from sa_control.analysis.report import report as report
    from sa_control.common.errors import EpisodeError as EpisodeError
    from sa_control.common.errors import UsageError as UsageError
    from sa_control.optim.ask_tell import load_optimizer as load_optimizer
    from sa_control.optim.ask_tell import optimizer as optimizer
    from sa_control.optim.minimize import minimize as minimize
    from sa_control.policies.controller import Controller as Controller
    from sa_control.policies.export import export as export
    from sa_control.policies.parameter import Parameter as Parameter
    from sa_control.policies.policy import Policy as Policy
    from sa_control.policies.policy import load_policy as load_policy
    from sa_control.policies.torch_adapter import torch_controller as torch_controller
    from sa_control.tuning.evaluation import evaluate as evaluate
    from sa_control.tuning.result import Result as Result
    from sa_control.tuning.tuner import Tuner as Tuner
    from sa_control.tuning.tuner import tune as tune


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sa_control' has no attribute {name!r}")
    return getattr(_import_module(f"sa_control.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
