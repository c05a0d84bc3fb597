"""A run's parts, the state that they share, and the order in which they work."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sa_control.common.errors import UsageError
from sa_control.common.files import reading
from sa_control.common.imports import importable
from sa_control.common.state import State
from sa_control.policies.parameterisation import Candidate, PolicyParts
from sa_control.policies.policy import Policy
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.fingerprint import Fingerprint
from sa_control.rollout.runner import ReproducibilityCheck
from sa_control.rollout.threads import one_thread
from sa_control.settings.settings import Settings
from sa_control.storage import layout
from sa_control.storage.history import History
from sa_control.storage.records import encode, load_into
from sa_control.storage.run_folder import Checkpoint, Recipe, RunFolder
from sa_control.surrogate.recordings import as_arrays
from sa_control.tuning.loop.budget import UNLIMITED, Budget, Room
from sa_control.tuning.loop.calibration import Calibration, CalibrationState
from sa_control.tuning.loop.confirmation import Confirmation, ConfirmationState
from sa_control.tuning.loop.meter import Meter, MeterState
from sa_control.tuning.loop.problem import search_for
from sa_control.tuning.loop.rounds import Rounds, RoundsState, obstacle
from sa_control.tuning.loop.selection import FEWEST_SEEDS, Selection, SelectionState
from sa_control.tuning.loop.training import Training, TrainingState
from sa_control.tuning.setup.task import Task
from sa_control.tuning.writer import RunWriter

_SHORTEST_EPISODE = 10  # steps, to judge whether a paper's cycle can fit a budget of steps at all
_LONG_CYCLE = 20  # episodes, above which blocks are worth suggesting
_FEWEST_CONFIRMING_WITH_SURROGATE = 4  # episodes, where each is dear
_LEAST_TRY = 0.1  # of the default budget, before a run may call its start a plateau
_LARGEST_RESERVE = 0.2  # of a budget of steps, for the last contest


@dataclass
class RunState(State):
    """Everything that a checkpoint keeps, apart from the history."""

    meter: MeterState
    calibration: CalibrationState
    training: TrainingState
    selection: SelectionState
    confirmation: ConfirmationState
    rounds: RoundsState | None


class Run:
    """`update` and `check` are the two things that change it."""

    def __init__(self, task: Task, dispatcher: Dispatcher, settings: Settings, recipe: Recipe) -> None:
        self.task, self.settings, self.recipe, parameterisation = task, settings, recipe, task.parameterisation
        if isinstance(settings.episode_length, int) and settings.episode_length > task.horizon:
            raise UsageError(f"episode_length is longer than a whole episode, {task.horizon} steps. Lower it.")
        if settings.score_episodes == 0 and settings.specs:
            raise UsageError("specs are verified on the final score's episodes, so score_episodes cannot be 0.")
        self.meter = meter = Meter(dispatcher, task.goal, task.horizon, settings)
        self.calibration = Calibration(task, meter)
        self.training = Training(task, meter, search_for(task, settings, recipe.planned_episodes), settings)
        self.selection = Selection(meter, task.seed, self.start())
        self.remarks: list[str] = []  # made along the way
        self.rounds = self._rounds() if settings.surrogate else None
        fewest = _FEWEST_CONFIRMING_WITH_SURROGATE if self.rounds else parameterisation.defaults.fewest_confirming
        self.confirmation = Confirmation(
            meter, task.seed, task.target, fewest, task.description.width, self._first_return
        )
        self.state = RunState(
            meter.state,
            self.calibration.state,
            self.training.state,
            self.selection.state,
            self.confirmation.state,
            self.rounds.state if self.rounds else None,
        )
        self.history = History(parameterisation.labels())
        self.budget = Budget.of(settings, parameterisation)
        self.writer: RunWriter | None = None
        self.is_open = True
        self._earlier_seconds, self._opened = 0.0, time.monotonic()

    def _rounds(self) -> Rounds | None:
        if self.task.goal.specs or self.task.goal.has_variants:
            raise UsageError("surrogate does not go with specs or variants, which its model cannot predict. Drop one.")
        if reason := obstacle(self.task):
            self.remarks.append(f"The run goes on without a surrogate, since {reason}.")
            return None
        return Rounds(self.task, self.meter, self.calibration, self.training, self.settings)

    @property
    def is_imagining(self) -> bool:
        """Whether the next update is a surrogate's round."""
        return self.rounds is not None and not self.rounds.wants_probes

    @property
    def seconds(self) -> float:
        """Spent on this run, before any resume too."""
        return self._earlier_seconds + (time.monotonic() - self._opened if self.is_open else 0.0)

    def start(self) -> Candidate | None:
        """The policy before tuning, if somebody chose it. A blank network is no rival."""
        parameterisation = self.task.parameterisation
        theta = parameterisation.theta(np.zeros(parameterisation.size))
        return (
            Candidate(theta, parameterisation.normaliser(None)) if parameterisation.defaults.start_is_a_rival else None
        )

    def policy(self, candidate: Candidate | None = None) -> Policy:
        """Of the candidate, or the one that would be handed over now."""
        origin, fingerprint = self.task.origin, self.fingerprint()
        if fingerprint and "env" in origin:
            origin = {**origin, "fingerprint": fingerprint}
        elif self.settings.env is None:  # nothing could tell the id from what the user's code made of it
            origin = {name: value for name, value in origin.items() if name not in ("env", "env_kwargs")}
        candidate = candidate or self.selection.choose(self.training.current())
        return Policy(PolicyParts(self.task.parameterisation, candidate, origin))

    def fingerprint(self) -> str | None:
        """Of the first variant, once it is known."""
        fingerprints = self.calibration.state.fingerprints
        return fingerprints[0].text() if fingerprints else None

    def check_affordable(self) -> None:
        """Refuse a budget that cannot hold the first update."""
        settings, needed = self.settings, self._next_episodes()
        probes = needed if self.is_imagining else self.training.next_episodes()
        is_papers_cycle = settings.cycle == "full" or (settings.preset and "lex" in settings.algo)
        steps = probes * min(self.task.horizon, _SHORTEST_EPISODE) if is_papers_cycle else 0
        if needed > self.budget.episodes or steps > self.budget.steps:
            remedy = ", or set block" if probes > _LONG_CYCLE and settings.algo != "auto" else ""
            raise UsageError(
                f"One update of {settings.algo} takes {probes:,} episodes, and {needed:,} with calibration, which "
                f"does not fit a budget of {self.budget}. Raise the budget{remedy}."
            )

    def check_environment(self, fingerprint: str, whose: str, remedy: str) -> None:
        """Refuse an environment that is not the one from which a file's fingerprint was taken."""
        with reading(whose):
            reproducibility = ReproducibilityCheck([Fingerprint.from_text(fingerprint)], None)
        self.require(reproducibility, f"The environment is not the one of {whose}", remedy)

    def require(self, reproducibility: ReproducibilityCheck, complaint: str, remedy: str) -> None:
        """Replay the proof's episodes, which are not counted, and refuse to go on if they differ."""
        with self.computing():
            found = self.meter.dispatcher.runner.difference(reproducibility, self.settings.episode_timeout)
        if found:
            raise UsageError(f"{complaint}: {found}. {remedy}")

    def calibrate(self) -> None:
        """Before the first update. Later calls do nothing."""
        if self.calibration.state.done:
            return
        search, task = self.training.search, self.task
        self.calibration.apply()  # an interrupted try may have left its adjustment behind
        with self.computing():
            self.training.observe(self.calibration.run())
        if self.calibration.state.repeatable and search.options.paired is not False:
            search.expect_shared_noise()
        self.training.fill_batch(task.description.width, self.calibration.state.repeatable)
        if task.has_init and self.rounds is None:
            score = task.goal.returns(self.selection.score_best(FEWEST_SEEDS)).mean()
            self.remarks.append(f"The starting policy scores {score:.6g} on {FEWEST_SEEDS} episodes.")

    def update(self) -> None:
        """One update of the search, after any contest that is due, whatever the budget says."""
        if not self.is_imagining:
            self.calibrate()
        self._open_comparison()
        while self.selection.state.comparison is not None:
            self.selection.advance(UNLIMITED)
        training, used = self.training, self.meter.state
        if (scores := self.selection.take_challenger_scores()) is not None:
            training.penalty.note_scatter(scores.violations)
        restarts, before = training.search.state.restarts, training.current()
        row = training.update() if self.rounds is None else self.rounds.update()
        if training.search.state.restarts > restarts:
            self.selection.fall_back(before)
        row |= {"update": len(self.history) + 1, "steps": used.steps, "episodes": used.episodes}
        self.history.append(row | {"failures": used.failures}, self.task.parameterisation.theta(training.search.answer))

    def has_check(self) -> bool:
        """Whether a confirmation or a contest comes before the next update."""
        if self.confirmation.next_episodes():
            return True
        self._open_comparison()
        return self.selection.state.comparison is not None

    def check(self) -> None:
        """Play the next piece of it."""
        if not self.confirmation.next_episodes():
            self.selection.advance(self.room())
        elif confirmed := self.confirmation.advance(self.training.state.steps, self.room()):
            self.selection.prefer(confirmed)

    def room(self) -> Room:
        """What is left of the budget."""
        return Room(self.budget.steps - self.meter.state.steps, self.budget.episodes - self.meter.state.episodes)

    def stop_reason(self) -> str | None:
        """Why the run is over, if it is. Also opens a confirmation, once the probes suggest that it would pass."""
        training, used = self.training, self.meter.state
        if self.confirmation.reached:
            return "target"
        if training.state.progress.promised_return >= self.task.target:
            self.confirmation.consider(training.current(), training.state.steps)
        if self.may_plateau and self._has_plateaued():
            return "plateau"
        return self.budget.spent(used.steps + self._reserve(), used.episodes + self._next_episodes(), self.seconds)

    @property
    def may_plateau(self) -> bool:
        """Whether it stops once it no longer gains, since the user has set neither a target nor a budget."""
        has_fixed_gains = self.settings.preset or self.settings.step_size  # which are there to be run out
        return self.budget.is_default and self.task.target == math.inf and not has_fixed_gains

    def _has_plateaued(self) -> bool:
        used, budget = self.meter.state, self.budget
        has_tried = max(used.steps / budget.steps, used.episodes / budget.episodes) >= _LEAST_TRY
        return has_tried and self.training.state.progress.has_signal and self.selection.has_plateaued()

    def _first_return(self) -> float:
        first = self.training.state.progress.first_return
        return -math.inf if first is None else first

    def _open_comparison(self) -> None:
        if seeds := self._comparison_due():
            self.selection.begin(self.training.current(), seeds, self.training.state.steps)

    def _comparison_due(self) -> int:
        training = self.training.state
        return (
            0
            if self.selection.state.comparison
            else self.selection.due(training.steps, training.progress.episode_length)
        )

    def ends_with_comparison(self) -> bool:
        """Specs choose among their own candidates, and a surrogate's rounds have each been a contest already."""
        has_probed = self.rounds is None or self.rounds.state.probe_steps > 0
        return self.selection.state.best is not None and not self.task.goal.specs and has_probed

    def _reserve(self) -> float:
        """Steps kept for the last contest, which must not be lost to the overshoot of one more update."""
        selection, training = self.selection, self.training.state
        if not self.ends_with_comparison() or not len(self.history) or self.confirmation.next_episodes():
            return 0.0
        comparison = selection.episodes_for(FEWEST_SEEDS) * selection.episode_length(training.progress.episode_length)
        return min(_LARGEST_RESERVE * self.budget.steps, comparison + training.latest_steps)

    def _next_episodes(self) -> int:
        """Those of the next update, with the checks before it and the last contest after it."""
        if episodes := self.confirmation.next_episodes():
            return episodes
        selection = self.selection
        probes = self.rounds.next_episodes() if self.rounds and self.is_imagining else self.training.next_episodes()
        if not (self.calibration.state.done or self.is_imagining):
            scoring = selection.episodes_for(FEWEST_SEEDS) // 2 if self.task.has_init else 0
            return probes + scoring + self.calibration.usual_episodes
        comparison = selection.state.comparison
        seeds = self._comparison_due() if comparison is None else comparison.seeds
        played = 0 if comparison is None else comparison.scores.seeds * len(self.task.goal.variants)
        last_comparison = selection.episodes_for(FEWEST_SEEDS) if self.ends_with_comparison() else 0
        return probes + selection.episodes_for(seeds) - played + last_comparison

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """The conditions under which episodes are played in this process."""
        with one_thread(), importable(self.task.folder):
            yield

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Undo whatever an error or an interrupt has left half done."""
        before, rows = self.state.snapshot(), len(self.history)
        try:
            with self.computing():
                yield
        except BaseException:
            self.state.restore(before)
            self.history.truncate(rows)
            raise

    def checkpoint(self) -> Checkpoint:
        """The run as it stands, without the history's rows."""
        return Checkpoint(self.recipe, self.history.columns, self.seconds, encode(self.state))

    def resume(self, checkpoint: Checkpoint, folder: RunFolder) -> None:
        """Take a checkpoint's state, once the environment and the policy have proved to be the same."""
        with reading(folder / layout.CHECKPOINT):
            load_into(self.state, checkpoint.run)
        self._earlier_seconds = checkpoint.seconds
        self.remarks += checkpoint.notes
        self.calibration.apply()
        complaint = f"The environment or the policy is not the one that the run in {folder.path} was started with"
        self.require(
            self.calibration.reproducibility(), complaint, "Give that one, or start a new run from this one with init."
        )
        if checkpoint.lost_types and self.calibration.state.done:  # the first release took no fingerprints
            with self.computing(), self.meter.uncounted():
                self.calibration.finish()

    def save(self, only_if_due: bool = False) -> None:
        """Write the checkpoint and the policy, if there is a folder."""
        if self.writer is not None and (self.writer.due or not only_if_due):
            self.writer.save(self.checkpoint(), self.policy(), self.fingerprint())
            if self.rounds is not None and self.rounds.state.recordings:
                self.writer.save_arrays(layout.RECORDED_STEPS, as_arrays(self.rounds.state.recordings))

    def reopen(self) -> None:
        """After `close`."""
        if not self.is_open:
            if self.writer is not None:
                self.writer.folder.lock()
            self.is_open, self._opened = True, time.monotonic()

    def close(self, at_once: bool = False) -> None:
        """End the workers, close the environments, and let go of the folder."""
        self._earlier_seconds, self.is_open = self.seconds, False
        try:
            self.meter.dispatcher.close(at_once)
        finally:
            if self.writer is not None:
                self.writer.close()
