"""Tells probes that are too narrow to matter from values that tie by chance, as wins and losses do."""

from __future__ import annotations

from dataclasses import dataclass

from sa_control.core.common.state import State

WIDENING = 1.5  # of the probes after a tie, since only a wider probe can find a slope
MOST_WIDENING = 100.0  # after many ties, so that a flat function does not send them to infinity
_UNUSUAL_RUN = 3  # times the usual run of ties, which chance exceeds once in twenty


@dataclass
class TiesState(State):
    """The updates in which all values tied."""

    in_a_row: int = 0
    runs: int = 0  # that have ended by themselves
    in_those_runs: int = 0


class Ties:
    """Runs of ties that end without wider probes show how many ties chance brings."""

    def __init__(self) -> None:
        self.state = TiesState()

    def see(self, has_tied: bool) -> None:
        """Take an update."""
        state = self.state
        if state.in_a_row and not has_tied:
            state.runs += 1
            state.in_those_runs += min(state.in_a_row, self._usual_run() + 1)
        state.in_a_row = state.in_a_row + 1 if has_tied else 0

    def call_for_wider_probes(self) -> bool:
        """Return whether the latest updates have tied for longer than chance explains."""
        return self.state.in_a_row > self._usual_run()

    def _usual_run(self) -> int:
        return _UNUSUAL_RUN * self.state.in_those_runs // max(_UNUSUAL_RUN, self.state.runs + 1)
