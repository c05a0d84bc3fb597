"""Notices updates in which every probe has the same return, and so teach the search nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sa_control.core.common.state import State
from sa_control.core.policies.parameterisation import SATURATED
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.task import Task

_BARREN_UPDATES = 20  # after which the user is told; wider probes have had their chance by then
_OFTEN = 1 / 3  # of the updates; a search that is saturated so often keeps going back there


@dataclass
class SignalState(State):
    """The ties so far."""

    has_signal: bool = False  # some probes have differed
    latest_return: float | None = None
    updates: int = 0
    ties: int = 0
    in_a_row: int = 0
    traced_ties: int = 0
    clipped: float = 0.0  # the share of those updates' actions that lay on a bound, summed
    warning: str = ""  # of the first loss of the signal


class Signal(Part):
    """Tells the user when the signal is lost, at the start or later, and whether clipped actions are the cause."""

    key = "signal"
    state: SignalState

    def __init__(self, task: Task) -> None:
        self._task = task
        self.state = SignalState()

    def wants_traces(self) -> bool:
        """Return whether the next update should keep its actions, since they may explain a tie."""
        return self.state.ties > 0 and not self.state.warning and (self.state.in_a_row > 0 or self._ties_often())

    def see(self, episodes: Sequence[Episode]) -> None:
        """Take an update's episodes. A lone one is compared with the one before."""
        state = self.state
        good = [each for each in episodes if not each.failure]
        if not good:
            return
        returns = {each.total for each in good}
        if len(episodes) == 1 and state.latest_return is not None:
            returns.add(state.latest_return)
        state.latest_return = good[0].total
        state.updates += 1
        if len(returns) > 1:
            state.has_signal = True
            state.in_a_row = 0
            return
        state.ties += 1
        state.in_a_row += 1
        if actions := [each.trace.actions for each in good if each.trace is not None]:
            state.traced_ties += 1
            state.clipped += self._task.parameterisation.share_at_limits(np.concatenate(actions))
        state.warning = state.warning or self._loss_of_signal()

    def is_lost(self) -> bool:
        """Return whether the latest updates have long tied."""
        return self.state.in_a_row >= _BARREN_UPDATES

    def warnings(self) -> list[str]:
        return [self.state.warning] if self.state.warning else []

    def lack_of_signal(self, fewest_updates: int) -> list[str]:
        """Return a warning if at least so many updates have been made, and every probe has had the same return."""
        state = self.state
        if state.updates < fewest_updates or state.has_signal or state.warning:
            return []
        return [f"There is no signal: every probe has had the same return. {self._remedy()}"]

    def _loss_of_signal(self) -> str:
        state = self.state
        if not state.has_signal:
            return "".join(self.lack_of_signal(_BARREN_UPDATES))
        if state.in_a_row >= _BARREN_UPDATES:
            when = f"{state.in_a_row} updates in a row"
        elif state.ties >= _BARREN_UPDATES and self._ties_often() and self._clipped_share() >= SATURATED:
            when = f"{state.ties} of {state.updates} updates"
        else:
            return ""
        return f"The signal was lost: in {when}, every probe had the same return. {self._remedy()}"

    def _remedy(self) -> str:
        if self._clipped_share() >= SATURATED:
            return (
                f"{self._clipped_share():.0%} of the actions were clipped at their bounds. Unless that is best, narrow "
                "the action space to the useful range, or check that ending an episode early does not pay."
            )
        return (
            "Unless no return is higher, try a denser reward, longer episodes (max_episode_steps), a larger "
            "probe_size, or a start that earns something (init)."
        )

    def _ties_often(self) -> bool:
        return self.state.ties >= _OFTEN * self.state.updates

    def _clipped_share(self) -> float:
        return self.state.clipped / max(1, self.state.traced_ties)
