"""`export`: the table of file formats."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike, write_atomically
from sa_control.policies.controllers.controller import ControllerNeeded
from sa_control.policies.exports.c_source import c_files
from sa_control.policies.exports.onnx_graph import onnx_files
from sa_control.policies.exports.python_source import python_files
from sa_control.policies.parameterisation import PolicyParts
from sa_control.policies.policy import Policy, load_policy, parts_of

_FORMATS: dict[str, Callable[[PolicyParts, Path], dict[Path, bytes]]] = {
    ".py": python_files,
    ".onnx": onnx_files,
    ".c": c_files,
}
_OWN_CONTROLLER = "Your own controller's code cannot be exported. Copy its values from policy.json into it."


def export(policy: Policy | PathLike, out: PathLike) -> list[Path]:
    """Write a policy as a file that runs without sa-control.

    Args:
        policy: a policy, a policy file or a run folder.
        out: its ending chooses the format. `.py` needs only numpy, and offers `act(observation)` and `reset()`.
            `.c` is C99, with a `.h` beside it. `.onnx` needs the `onnx` extra.

    Returns:
        The files that were written.

    Raises:
        UsageError: for your own controller, or a policy that the format cannot hold.

    Example:
        >>> policy = sa.tune("SA/Process-v0", seed=0, max_episodes=30).policy
        >>> [file.name for file in sa.export(policy, "loop.c")]
        ['loop.c', 'loop.h']
    """
    path = Path(out)
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"Cannot export to {out}. Give a name that ends in one of {', '.join(_FORMATS)}.")
    try:
        parts = parts_of(policy if isinstance(policy, Policy) else load_policy(policy))
    except ControllerNeeded:
        raise UsageError(_OWN_CONTROLLER) from None
    if parts.parameterisation.needs_code:
        raise UsageError(_OWN_CONTROLLER)
    files = _FORMATS[path.suffix.lower()](parts, path)
    for file, content in files.items():
        write_atomically(file, content)
    return list(files)
