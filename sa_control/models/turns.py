"""Tuning with a surrogate: rounds in a model and updates with real probes, which share the real steps by one rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sa_control.core.common.state import State
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.part import Part, RunningTotal
from sa_control.core.tuning.probes.probing import Probing
from sa_control.core.tuning.strategy import Commit, Strategy
from sa_control.core.tuning.workbench import Workbench
from sa_control.models.rounds import Rounds

_BEST_ODDS = 30.0  # of the model's steps against the probes'; it begins with these, since its steps teach far more
_ODDS_PER_MERIT = 4.0  # the factor by which a round with a merit of 1 changes them
_RECORDED_UPDATES = 3  # about so many with probes, the last before a round, feed the model


@dataclass
class TurnsState(State):
    """The model's record, and the steps that it has left to the probes."""

    odds: float = _BEST_ODDS
    owed: float = 0.0
    gains: int = 0  # rounds whose suggestion has passed its real test
    losses: int = 0  # and those in which it has not


class Turns(Strategy):
    """For each step of a round, the probes are owed 1/odds steps. They make an update once that pays for one."""

    key = "turns"
    state: TurnsState
    most_confirming_seeds = 4  # since a surrogate is chosen where each episode is dear

    def __init__(self, bench: Workbench, rounds: Rounds) -> None:
        self.rounds = rounds
        self._training = bench.training
        self._progress = bench.progress
        self._probing = Probing(bench)
        self.state = TurnsState()

    def update(self, commit: Commit) -> None:
        state = self.state
        before = self._training.state.steps
        if self._is_the_probes_turn():
            self.rounds.before_probes()
            self._probing.probe(trace=state.owed < _RECORDED_UPDATES * self._steps_of_probes())
            state.owed -= self._training.state.steps - before
            self.rounds.after_probes()
            return
        merit = self.rounds.play()
        state.gains += merit > 0
        state.losses += merit < 0
        state.odds = min(_BEST_ODDS, state.odds * _ODDS_PER_MERIT**merit)
        state.owed += max(1, self._training.state.steps - before) / state.odds

    def next_episodes(self) -> int:
        return self._probing.next_episodes() if self._is_the_probes_turn() else self.rounds.next_episodes()

    def next_length(self) -> float:
        return self._probing.next_length() if self._is_the_probes_turn() else self.rounds.next_length()

    def needs_calibration(self) -> bool:
        return self._is_the_probes_turn()

    def calibrated(self, episodes: list[Episode]) -> None:
        self.rounds.calibrated(episodes)

    def has_checked_its_moves(self) -> bool:
        return not self.rounds.state.probe_steps

    def played_apart(self) -> Candidate | None:
        return self.rounds.played_apart()

    def inner_parts(self) -> Sequence[Part]:
        return self.rounds, self._probing

    def summary(self) -> dict[str, Any]:
        return {"surrogate": self.rounds.modelling.summarised(self._probe_share())}

    def notes(self) -> list[str]:
        state = self.state
        if not self.rounds.state.probe_steps:
            return []
        record = f"The model's suggestions passed {state.gains} of {state.gains + state.losses} real tests"
        return [RunningTotal(f"{record}, so {self._probe_share():.0%} of the steps went to real probes.")]

    def _probe_share(self) -> float:
        return self.rounds.state.probe_steps / max(1, self._training.state.steps)

    def _is_the_probes_turn(self) -> bool:
        return self.state.owed >= self._steps_of_probes() and not self.rounds.cannot_wait()

    def _steps_of_probes(self) -> float:
        """Return what an update with probes is expected to take."""
        length = min(self._probing.next_length(), self._progress.state.episode_length)
        return self._training.state.latest_steps or max(1.0, self._probing.next_episodes() * length)
