"""Tune policies and controllers in any Gymnasium environment, with no gradients and no gains to choose."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.4.0"

# Loaded on first use, so that `--help` and worker processes start quickly.
_HOMES = {
    "tune": "tuning.tuner",
    "fine_tune": "tuning.fine_tuning",
    "Tuner": "tuning.tuner",
    "Result": "tuning.closing.result",
    "fit_plant": "fitting.fitted_plant",
    "evaluate": "tuning.evaluation",
    "compare": "analysis.comparison",
    "report": "analysis.report",
    "minimize": "functions.minimize",
    "optimizer": "functions.ask_tell",
    "load_optimizer": "functions.ask_tell",
    "Policy": "policies.policy",
    "load_policy": "policies.policy",
    "export": "policies.exports.export",
    "Controller": "policies.controllers.controller",
    "Parameter": "policies.controllers.parameter",
    "torch_controller": "policies.controllers.torch_adapter",
    "UsageError": "common.errors",
    "EpisodeError": "common.errors",
    "TuningWarning": "common.errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from sa_control.analysis.comparison import compare as compare
    from sa_control.analysis.report import report as report
    from sa_control.common.errors import EpisodeError as EpisodeError
    from sa_control.common.errors import TuningWarning as TuningWarning
    from sa_control.common.errors import UsageError as UsageError
    from sa_control.fitting.fitted_plant import fit_plant as fit_plant
    from sa_control.functions.ask_tell import load_optimizer as load_optimizer
    from sa_control.functions.ask_tell import optimizer as optimizer
    from sa_control.functions.minimize import minimize as minimize
    from sa_control.policies.controllers.controller import Controller as Controller
    from sa_control.policies.controllers.parameter import Parameter as Parameter
    from sa_control.policies.controllers.torch_adapter import torch_controller as torch_controller
    from sa_control.policies.exports.export import export as export
    from sa_control.policies.policy import Policy as Policy
    from sa_control.policies.policy import load_policy as load_policy
    from sa_control.tuning.closing.result import Result as Result
    from sa_control.tuning.evaluation import evaluate as evaluate
    from sa_control.tuning.fine_tuning import fine_tune as fine_tune
    from sa_control.tuning.tuner import Tuner as Tuner
    from sa_control.tuning.tuner import tune as tune


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sa_control' has no attribute {name!r}")
    return getattr(_import_module(f"sa_control.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
