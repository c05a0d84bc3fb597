"""The table of backends, by the argument that asks for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.rollout.backends.backend import Backend
from sa_control.core.rollout.backends.cluster import Cluster
from sa_control.core.rollout.backends.processes import Processes

# Each is made from that argument's value and the number of workers.
BACKENDS: dict[str, Callable[[Any, int | None], Backend]] = {"executor": Backend, "cluster": Cluster}


def requested_backend(arguments: Mapping[str, Any]) -> Callable[[], Backend] | None:
    """Return a function that opens the backend that a run's arguments ask for, or None if they ask for none."""
    named = [name for name in BACKENDS if arguments.get(name) is not None]
    workers = arguments.get("workers")
    if len(named) > 1:
        raise UsageError(f"Give {' or '.join(named)}, not both.")
    if named:
        return partial(BACKENDS[named[0]], arguments[named[0]], workers)
    return partial(Processes, workers) if workers and workers > 1 else None
