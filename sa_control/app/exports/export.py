"""`export`: the table of file formats."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal

from sa_control.app.exports.c_language import PRECISIONS
from sa_control.app.exports.c_source import c_files
from sa_control.app.exports.onnx_graph import onnx_files
from sa_control.app.exports.python_source import python_files
from sa_control.app.policy_kinds import load_policy
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import choice, parsed
from sa_control.core.common.files import PathLike
from sa_control.core.common.own_files import refuse_foreign, write_sealed
from sa_control.core.policies.controllers.controller import ControllerNeeded
from sa_control.core.policies.parameterisation import PolicyParts
from sa_control.core.policies.policy import Policy, parts_of

_Writer = Callable[[PolicyParts, Path], dict[Path, bytes]]
_FORMATS: dict[str, _Writer] = {
    ".py": python_files,
    ".onnx": onnx_files,
    ".c": c_files,
}
_OWN_CONTROLLER = "Your own controller's code cannot be exported. Copy its values from policy.json into it."
_UNSCORED = (
    "These gains come from a run that has not finished, so their margins and specs are not verified. Resume it first."
)


def export(
    policy: Policy | PathLike, out: PathLike, precision: Literal["double", "single"] | None = None
) -> list[Path]:
    """Write a policy as a file that runs without sa-control.

    Args:
        policy: a policy, a policy file or a run folder.
        out: its ending chooses the format. `.py` needs only numpy, and offers `act(observation)` and `reset()`.
            `.c` is C99, with a `.h` beside it. `.onnx` needs the `onnx` extra.
        precision: of C. "single" has only floats, for a small board. By default it is "double".

    Returns:
        The files that were written.

    Raises:
        UsageError: for your own controller, a policy that the format cannot hold, or a file of yours in the way.

    Example:
        >>> policy = sa.tune("SA/Process-v0", seed=0, max_episodes=30).policy
        >>> [file.name for file in sa.export(policy, "loop.c")]
        ['loop.c', 'loop.h']
    """
    path = Path(out)
    files_of = _writer(path, precision)
    try:
        parts = parts_of(policy if isinstance(policy, Policy) else load_policy(policy))
    except ControllerNeeded:
        raise UsageError(_OWN_CONTROLLER) from None
    if parts.parameterisation.is_users_code:
        raise UsageError(_OWN_CONTROLLER)
    files = files_of(parts, path)
    for file in files:
        if file.suffix.lower() != ".onnx":  # earlier releases left no mark in an ONNX file, so a copy is kept instead
            refuse_foreign(file, "exported by sa-control", "an export of sa-control's")
    if parts.origin.get("is_unscored") and parts.parameterisation.has_margins:
        warnings.warn(_UNSCORED, TuningWarning, stacklevel=2)
    for file, content in files.items():
        write_sealed(file, content)
    return list(files)


def _writer(path: Path, precision: str | None) -> _Writer:
    writer = _FORMATS.get(path.suffix.lower())
    if writer is None:
        raise UsageError(f"Cannot export to {path}. Give a name that ends in one of {', '.join(_FORMATS)}.")
    if precision is None:
        return writer
    if writer is not c_files:
        raise UsageError("precision is for C. Leave it out, or give a name that ends in .c.")
    return partial(c_files, precision=PRECISIONS[parsed("precision", precision, choice(*PRECISIONS))])
