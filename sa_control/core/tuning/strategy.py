"""The interface of the ways to make an update, and the way to put one after another."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.storage.history import History
from sa_control.core.tuning.part import Part

Commit = Callable[[], None]  # keeps and saves the work so far, whatever becomes of the rest of the update


class Strategy(Part):
    """Spends real episodes to move the policy. An update that is cut short is undone by the run."""

    most_confirming_seeds: int | None = None  # where its episodes are too dear for the policy's usual number

    def update(self, commit: Commit) -> None:
        """Make one update, and add its row to the history.

        Only a strategy whose episodes cannot be played again needs to `commit`.
        """
        raise NotImplementedError

    def next_episodes(self) -> int:
        """Return the most episodes that the next update usually takes."""
        raise NotImplementedError

    def next_length(self) -> float:
        """Return the most steps in each of them, if that is fewer than in a whole episode."""
        return math.inf

    def is_due(self) -> bool:
        """Return whether it has an update to make. One that others follow says here when it is done."""
        return True

    def needs_calibration(self) -> bool:
        """Return whether the next update must know if a seed repeats an episode."""
        return True

    def calibrated(self, episodes: list[Episode]) -> None:
        """Take note of calibration's episodes."""

    def has_checked_its_moves(self) -> bool:
        """Return whether each move so far was tested for real, so that a last check would add nothing."""
        return False

    def played_apart(self) -> Candidate | None:
        """Return the policy that the latest update speaks for, unless that is the shared search's."""
        return None

    def advice(self) -> list[str]:
        """Return the warnings that come before any episode."""
        return []

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        """Return the context that the run must be in while it goes on or finishes."""
        return contextlib.nullcontext()


class OneAfterAnother(Strategy):
    """Follows the first strategy while it is due, and then the second."""

    def __init__(self, first: Strategy, second: Strategy, history: History) -> None:
        self._first = first
        self._second = second
        self._history = history
        self.most_confirming_seeds = second.most_confirming_seeds

    def update(self, commit: Commit) -> None:
        """If the first finds nothing to go by, it adds no row, and the second makes the update."""
        updates = len(self._history)
        if self._first.is_due():
            self._first.update(commit)
        if len(self._history) == updates:
            self._second.update(commit)

    def inner_parts(self) -> Sequence[Part]:
        return self._first, self._second

    def next_episodes(self) -> int:
        return self._current().next_episodes()

    def next_length(self) -> float:
        return self._current().next_length()

    def is_due(self) -> bool:
        return self._current().is_due()

    def needs_calibration(self) -> bool:
        return self._current().needs_calibration()

    def calibrated(self, episodes: list[Episode]) -> None:
        self._first.calibrated(episodes)
        self._second.calibrated(episodes)

    def has_checked_its_moves(self) -> bool:
        return self._first.has_checked_its_moves() and self._second.has_checked_its_moves()

    def advice(self) -> list[str]:
        return [*self._first.advice(), *self._second.advice()]

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        with self._first.guarded(), self._second.guarded():
            yield

    def _current(self) -> Strategy:
        return self._first if self._first.is_due() else self._second
