"""What every part of a run has in common: a state that is stored, and what it has to tell the user."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.state import State
from sa_control.core.storage.records import Stored, encode, load_into


class Detail(str):
    """A note of bookkeeping. It goes into the result and the report, but not onto the screen."""


class RunningTotal(str):
    """A note whose figures change as the run goes on. The screen shows it only at the end."""


class Part:
    """One piece of a run. The run saves, undoes and resumes its `state`, and passes on what it says."""

    key: ClassVar[str] = ""  # under which a checkpoint stores the state
    state: State | None = None

    def inner_parts(self) -> Sequence[Part]:
        """Return the parts that it is made of, so that the run finds their states and notes too."""
        return ()

    def restored(self) -> None:
        """Bring whatever follows from the state into line with it, after an undo or a resume."""

    def notes(self) -> list[str]:
        """Return what it has decided or noticed so far."""
        return []

    def warnings(self) -> list[str]:
        """Return what may hold the run back. Each is shown once."""
        return []

    def status(self) -> list[str]:
        """Return a few words for the line of progress."""
        return []

    def summary(self) -> dict[str, Any]:
        """Return the fields of the result that it fills, by name."""
        return {}

    def for_report(self) -> dict[str, Any]:
        """Return what the report draws of it, as plain data and arrays."""
        return {}

    def array_files(self) -> dict[str, Mapping[str, Array]]:
        """Return the arrays that the run's folder keeps for the user, by the name of their file."""
        return {}


def all_parts(parts: Iterable[Part]) -> list[Part]:
    """Return these parts and all that are inside them, each once."""
    found: list[Part] = []
    for part in parts:
        found += [part, *all_parts(part.inner_parts())]
    return list(dict.fromkeys(found))


class RunState:
    """The states of a run's parts, by their keys. With the history, it is all that changes during a run."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self._states: dict[str, State] = {}
        for part in parts:
            if part.state is None:
                continue
            if not part.key or part.key in self._states:
                raise TypeError(f"{type(part).__name__} has a state, so it needs a key of its own.")
            self._states[part.key] = part.state

    def snapshot(self) -> dict[str, State]:
        """Return a copy that later changes leave alone."""
        return {key: state.snapshot() for key, state in self._states.items()}

    def restore(self, saved: Mapping[str, State]) -> None:
        """Go back to a snapshot."""
        for key, state in self._states.items():
            state.restore(saved[key])

    def encoded(self) -> Stored:
        """Return the states as plain data."""
        return encode(self._states)

    def load(self, stored: Mapping[str, Any]) -> None:
        """Take what `encoded` gave. A part that it does not name keeps its first state."""
        for key, values in stored.items():
            if key not in self._states:
                raise UsageError(f"it holds the state of a part, {key!r}, that this run does not have.")
            load_into(self._states[key], values)
