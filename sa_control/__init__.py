"""Tune policies and controllers in any Gymnasium environment, with no gradients and no gains to choose."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from sa_control.core.common.version import __version__ as __version__

# Loaded on first use, so that `--help` and worker processes start quickly.
_HOMES = {
    "tune": "app.tuner",
    "fine_tune": "app.fine_tuning",
    "objective": "app.objective",
    "Tuner": "app.tuner",
    "Result": "app.result",
    "fit_plant": "control.fitting.fitted_plant",
    "evaluate": "app.evaluation",
    "compare": "app.study.compare",
    "merge": "app.study.merge",
    "report": "app.analysis.report",
    "minimize": "core.functions.minimize",
    "optimizer": "core.functions.ask_tell",
    "load_optimizer": "core.functions.ask_tell",
    "Policy": "core.policies.policy",
    "load_policy": "app.policy_kinds",
    "export": "app.exports.export",
    "Controller": "core.policies.controllers.controller",
    "Parameter": "core.policies.controllers.parameter",
    "torch_controller": "core.policies.controllers.torch_adapter",
    "UsageError": "core.common.errors",
    "EpisodeError": "core.common.errors",
    "TuningWarning": "core.common.errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from sa_control.app.analysis.report import report as report
    from sa_control.app.evaluation import evaluate as evaluate
    from sa_control.app.exports.export import export as export
    from sa_control.app.fine_tuning import fine_tune as fine_tune
    from sa_control.app.objective import objective as objective
    from sa_control.app.policy_kinds import load_policy as load_policy
    from sa_control.app.result import Result as Result
    from sa_control.app.study.compare import compare as compare
    from sa_control.app.study.merge import merge as merge
    from sa_control.app.tuner import Tuner as Tuner
    from sa_control.app.tuner import tune as tune
    from sa_control.control.fitting.fitted_plant import fit_plant as fit_plant
    from sa_control.core.common.errors import EpisodeError as EpisodeError
    from sa_control.core.common.errors import TuningWarning as TuningWarning
    from sa_control.core.common.errors import UsageError as UsageError
    from sa_control.core.functions.ask_tell import load_optimizer as load_optimizer
    from sa_control.core.functions.ask_tell import optimizer as optimizer
    from sa_control.core.functions.minimize import minimize as minimize
    from sa_control.core.policies.controllers.controller import Controller as Controller
    from sa_control.core.policies.controllers.parameter import Parameter as Parameter
    from sa_control.core.policies.controllers.torch_adapter import torch_controller as torch_controller
    from sa_control.core.policies.policy import Policy as Policy


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'sa_control' has no attribute {name!r}")
    return getattr(_import_module(f"sa_control.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
