"""A run's parts, the state that they share, and the order in which they work."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sa_control.common.errors import UsageError
from sa_control.common.files import reading
from sa_control.common.imports import importable
from sa_control.common.state import State
from sa_control.optim.weights.search import WeightSearch
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.parameterisation import Candidate, PolicyParts
from sa_control.policies.policy import Policy, parts_of
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.episodes import Tally
from sa_control.rollout.fingerprint import Fingerprint
from sa_control.rollout.runner import ReproducibilityCheck
from sa_control.rollout.threads import one_thread
from sa_control.settings.settings import Settings
from sa_control.storage import layout
from sa_control.storage.history import History
from sa_control.storage.migrations import SEARCH_HAS_CHANGED, with_weight_search
from sa_control.storage.records import encode, load_into
from sa_control.storage.run_folder import Checkpoint, Recipe, RunFolder, Verified
from sa_control.surrogate.recordings import as_arrays
from sa_control.tuning.loop.best import FEWEST_SEEDS, BestSoFar, BestState
from sa_control.tuning.loop.budget import Budget, BudgetState
from sa_control.tuning.loop.calibration import Calibration, CalibrationState
from sa_control.tuning.loop.confirmation import Confirmation, ConfirmationState
from sa_control.tuning.loop.goal import refuse_unknown_keys
from sa_control.tuning.loop.modelling import Modelling, ModellingState
from sa_control.tuning.loop.problem import search_for
from sa_control.tuning.loop.robustness import Robustness, RobustnessState
from sa_control.tuning.loop.rounds import Rounds
from sa_control.tuning.loop.step_test import StepTest, applies
from sa_control.tuning.loop.training import Training, TrainingState
from sa_control.tuning.setup.task import Task
from sa_control.tuning.writer import RunWriter

_CONFIRMING_SEEDS_WITH_SURROGATE = 4  # since each is dear


@dataclass
class RunState(State):
    """Everything that a checkpoint keeps, apart from the history."""

    budget: BudgetState
    calibration: CalibrationState
    training: TrainingState
    best: BestState
    confirmation: ConfirmationState
    robustness: RobustnessState
    rounds: ModellingState | None


class Run:
    """Only `advance` and `update` change a run."""

    def __init__(self, task: Task, dispatcher: Dispatcher, settings: Settings, recipe: Recipe) -> None:
        self.task, self.settings, self.recipe = task, settings, recipe
        self.budget = budget = Budget(dispatcher, task.goal, task.horizon, settings, task.limits)
        self.calibration = Calibration(task, budget)
        self.training = Training(task, budget, search_for(task, settings, recipe.planned_episodes), settings)
        self.best = BestSoFar(budget, task.seed, self.start())
        self.robustness = Robustness(task, budget)
        shared = task, budget, self.calibration, self.training, self.robustness
        self.rounds = Rounds(*shared, settings) if task.has_surrogate and not settings.rig else None
        self.modelling: Modelling | None = self.rounds.modelling if self.rounds else None
        self._step_test = StepTest(task, budget, self.calibration, self.training, self.best, self.robustness)
        confirming_seeds = _CONFIRMING_SEEDS_WITH_SURROGATE if self.rounds else task.defaults.fewest_confirming
        self.confirmation = Confirmation(task, budget, confirming_seeds)
        parts = budget.state, self.calibration.state, self.training.state, self.best.state, self.confirmation.state
        self.state = RunState(*parts, self.robustness.state, rounds=self.rounds.state if self.rounds else None)
        self.history = History(task.parameterisation.labels())
        self.remarks: list[str] = []  # made along the way
        self.writer: RunWriter | None = None
        self.handed_over: Policy | None = None  # at the latest stop, until the run goes on
        self.verified: Verified | None = None  # stays the folder's policy until another one is
        self.is_open = True
        self.has_changed = True  # since its folder was opened; until then no file is written
        self._fingerprint: tuple[Fingerprint | None, str] = None, ""
        self._earlier_seconds, self._opened = 0.0, time.monotonic()

    @property
    def next_round(self) -> Rounds | None:
        """Return the surrogate, if the next update is one of its rounds."""
        return None if self.rounds is None or self.rounds.wants_probes else self.rounds

    @property
    def needs_calibration(self) -> bool:
        """Return whether calibration comes before the next update."""
        return not (self.calibration.state.done or self.next_round)

    @property
    def has_given_up_its_model(self) -> bool:
        """Return whether a surrogate's run has started again as a plain one."""
        return self.rounds is not None and self.rounds.has_given_up

    @property
    def seconds(self) -> float:
        """Return the time spent on this run, before any resume too."""
        return self._earlier_seconds + (time.monotonic() - self._opened if self.is_open else 0.0)

    def start(self) -> Candidate | None:
        """Return the policy before tuning, if somebody chose it. A blank network is no rival."""
        parameterisation = self.task.parameterisation
        theta = parameterisation.theta(np.zeros(parameterisation.size))
        return Candidate(theta, parameterisation.normaliser(None)) if self.task.defaults.start_is_a_rival else None

    def policy(self, candidate: Candidate | None = None, **about: Any) -> Policy:
        """Return the candidate as a policy, or the one that would be handed over now. `about` adds to its origin."""
        origin = {**self.task.origin, "fingerprint": self.fingerprint(), **about}
        if "env" in origin and not origin["fingerprint"] and self.settings.env is None:
            # Nothing could tell the id from what the user's code has made of it.
            origin |= {"env": None, "env_kwargs": None}
        origin = {name: value for name, value in origin.items() if value is not None}
        return Policy(PolicyParts(self.task.parameterisation, candidate or self._best_so_far(), origin))

    def verified_policy(self) -> Policy | None:
        """Return the policy that was scored at an earlier stop, if there is one."""
        if self.verified is None:
            return None
        theta, normaliser, fingerprint = self.verified
        return self.policy(Candidate(theta, Normaliser(*normaliser) if normaliser else None), fingerprint=fingerprint)

    def verify(self, policy: Policy | None) -> None:
        """Note the policy that has been scored and handed over, or that this stop has scored none."""
        self.verified = None
        if policy is not None:
            _, (theta, normaliser), origin = parts_of(policy)
            self.verified = Verified(theta, list(normaliser or ()), origin.get("fingerprint"))

    def interim_policy(self) -> Policy:
        """Return what the folder holds until a policy is verified."""
        return self.policy(is_unscored=True)

    def _best_so_far(self) -> Candidate:
        return self.best.choose(self.training.current())

    def own_warnings(self) -> list[str]:
        """Return the warnings that only this kind of run has."""
        return []

    def fingerprint(self) -> str | None:
        """Return the first variant's fingerprint, once it is known."""
        fingerprints = self.calibration.state.fingerprints
        if fingerprints and self._fingerprint[0] is not fingerprints[0]:  # a long one takes milliseconds to write
            self._fingerprint = fingerprints[0], fingerprints[0].text()
        return self._fingerprint[1] if fingerprints else None

    def check_environment(self, fingerprint: str) -> None:
        """Refuse an environment that is not the one from which a file's fingerprint was taken."""
        complaint = "The environment is not the one of the file that names it"
        check = ReproducibilityCheck.from_text(fingerprint, "the file that names it")
        self.require(check, complaint, "Give the environment itself as env.")

    def require(self, check: ReproducibilityCheck, complaint: str, remedy: str) -> None:
        """Replay recorded episodes, apart from the budget, and refuse to go on if they differ."""
        with self.computing():
            found = self.budget.replay(check)
        if found:
            raise UsageError(f"{complaint}: {found}. {remedy}")

    def advance(self) -> bool:
        """Do the next piece of work: a confirmation, a check, calibration or an update. Return True for an update."""
        training = self.training.state
        if self.confirmation.next_episodes():
            first_return = training.progress.first_return
            if confirmed := self.confirmation.advance(
                training.steps, -math.inf if first_return is None else first_return
            ):
                self.best.prefer(confirmed)
        elif self.due_seeds():
            self._check()
        elif self.needs_calibration:
            self._calibrate()
        else:
            self.update()
            return True
        return False

    def calibrate(self) -> None:
        """Calibrate now, whatever the budget says, unless that has been done."""
        if not self.calibration.state.done:
            with self.computing(), self.budget.without_limits():
                self._calibrate()
            self.task.choose_target(self.budget.state.is_reward_changed)

    def update(self) -> None:
        """Make one update of the search, after any calibration or check that is due."""
        if self.needs_calibration:
            self._calibrate()
        if self.due_seeds():
            self._check()
        training, used = self.training, self.budget.state
        row = (self._step_test.update() if self._begins_with_step_test() else None) or self._search()
        if not len(self.history):
            self._check_spec_keys()
        row |= {"update": len(self.history) + 1, "steps": used.steps, "episodes": used.episodes}
        self.history.append(row | {"failures": used.failures}, training.current().theta)

    def next_probes(self) -> int:
        """Return the most episodes that the next update usually takes."""
        episodes = (self.next_round or self.training).next_episodes()
        if self._begins_with_step_test():
            return max(episodes, self._step_test.next_episodes())
        return episodes + self._measuring_episodes()

    def _begins_with_step_test(self) -> bool:
        return not len(self.history) and self.calibration.state.repeatable and applies(self.task, self.settings)

    def _measuring_episodes(self) -> int:
        measures = self.calibration.state.repeatable and not self.next_round  # a round takes the model's response
        return self.robustness.due_episodes(len(self.history)) if measures else 0

    def _search(self) -> dict[str, float]:
        """Move the search by its own probes or by a surrogate's round, and return the row of the history."""
        training = self.training
        restarts, before = training.search.state.restarts, training.current()
        if self._measuring_episodes():
            self.robustness.measure(before, len(self.history))
            self.best.forget_scores()
        had_given_up = self.has_given_up_its_model
        row = training.update() if self.rounds is None else self.rounds.update()
        if self.has_given_up_its_model and not had_given_up:  # whose weights must not hide the new search's for long
            self.best.keep(self.best.state.policy or before)
        elif training.search.state.restarts > restarts:  # so its answer is no good for now
            self.best.prefer(self.best.state.policy or before)
        return row

    def due_seeds(self) -> int:
        """Return on how many seeds a check of the policy is due, or 0."""
        return self.best.due(self.training.state.steps, self.training.state.progress.episode_length)

    def _check(self) -> None:
        scores = self.best.check(self.training.current(), self.due_seeds(), self.training.state.steps)
        self.training.penalty.learn_from_check(scores)

    def _calibrate(self) -> None:
        search, episodes = self.training.search, self.calibration.run()
        self.training.observe(episodes)
        if self.rounds:
            self.rounds.note_calibration(episodes)
        if self.calibration.state.repeatable and search.options.paired is not False:
            search.expect_shared_noise()
        self.training.fill_batch(self.calibration.state.repeatable)
        if self.task.has_init and self.rounds is None:
            score = self.task.goal.mean_return(self.best.scores(FEWEST_SEEDS))
            self.remarks.append(f"The starting policy scores {score:.6g} on {FEWEST_SEEDS} episodes.")

    def _check_spec_keys(self) -> None:
        """Refuse a misspelt spec. If the first probes have not reported one, the start gets a full episode to."""
        goal, episodes = self.task.goal, self.training.played
        if goal.unreported(episodes):
            with self.budget.apart():
                start, seeds = self.start() or self.training.current(), [self.calibration.first_seed]
                episodes = episodes + [own[0] for own in self.budget.episodes_of("a test of the specs", start, seeds)]
            refuse_unknown_keys(goal.unreported(episodes), episodes)

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Set the conditions under which episodes are played."""
        self.budget.dispatcher.watch.deadline = time.monotonic() + self.task.limits.seconds - self.seconds
        with one_thread(), importable(self.task.folder):
            yield

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Undo whatever an error, an interrupt or the end of the budget has left half done."""
        self._undo_to = self.state.snapshot(), len(self.history)
        try:
            with self.computing():
                yield
        except BaseException:
            self.state.restore(self._undo_to[0])
            self.history.truncate(self._undo_to[1])
            self.calibration.apply()
            raise
        self.task.choose_target(self.budget.state.is_reward_changed)
        self.has_changed, self.handed_over = True, None
        self.save(only_if_due=True)

    def commit(self) -> None:
        """Keep and save the work so far, whatever becomes of the rest."""
        self._undo_to = self.state.snapshot(), len(self.history)
        self.has_changed, self.handed_over = True, None
        self.save()

    def checkpoint(self) -> Checkpoint:
        """Return the run as it stands, without the history's rows."""
        seen = self.budget.seen()
        parts = self.recipe, self.history.columns, self.seconds, encode(self.state)
        return Checkpoint(*parts, seen.resets, seen.steps, verified=self.verified)

    def resume(self, checkpoint: Checkpoint, folder: RunFolder) -> None:
        """Take a checkpoint's state, once the environment and the policy have proved to be the same."""
        with reading(folder / layout.CHECKPOINT):
            has_weights = isinstance(self.training.search, WeightSearch)
            stored = with_weight_search(checkpoint.run) if has_weights else checkpoint.run
            load_into(self.state, stored)
        self._earlier_seconds, self.has_changed = checkpoint.seconds, False
        self.budget.dispatcher.runner.tally.add(Tally(checkpoint.resets_seen, checkpoint.steps_seen))
        self.budget.has_had_a_return = self.budget.state.episodes > self.budget.state.failures
        self.task.choose_target(self.budget.state.is_reward_changed)
        self.remarks += checkpoint.notes
        if stored is not checkpoint.run and not checkpoint.lost_types and SEARCH_HAS_CHANGED not in self.remarks:
            self.remarks.append(SEARCH_HAS_CHANGED)
        self.calibration.apply()
        complaint = f"The environment or the policy is not the one that the run in {folder.path} was started with"
        remedy = "Give that one, or start a new run from this one with init."
        self.require(self.calibration.reproducibility(), complaint, remedy)
        self.verified = checkpoint.verified
        tuned = self.verified.fingerprint if self.verified else None  # which may have got further than the start
        if tuned and tuned != self.fingerprint():
            self.require(ReproducibilityCheck.from_text(tuned, "the file that names it"), complaint, remedy)
        if checkpoint.lost_types and self.calibration.state.done:  # the first release took no fingerprints
            with self.computing(), self.budget.apart():
                self.calibration.take_fingerprints()

    def save(self, only_if_due: bool = False) -> None:
        """Write the checkpoint and the policy, if there is a folder and the run has changed."""
        if self.writer is not None and self.has_changed and (self.writer.due or not only_if_due):
            self.writer.save(self.checkpoint(), None if self.verified else self.interim_policy(), self.fingerprint())
            if self.state.rounds is not None and self.state.rounds.recordings:
                self.writer.save_arrays(layout.RECORDED_STEPS, as_arrays(self.state.rounds.recordings))

    def reopen(self) -> None:
        """Take hold of the folder again after `close`."""
        if not self.is_open:
            if self.writer is not None:
                self.writer.folder.lock()
            self.is_open, self._opened = True, time.monotonic()

    def close(self, at_once: bool = False) -> None:
        """End the workers, close the environments, and let go of the folder."""
        self._earlier_seconds, self.is_open = self.seconds, False
        try:
            self.budget.dispatcher.close(at_once)
        finally:
            if self.writer is not None:
                self.writer.close()
