"""The one loop. A run asks its referee whether to go on, and then lets the referee or the strategy work."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.common.imports import importable
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import Candidate, PolicyParts
from sa_control.core.policies.policy import Policy, parts_of
from sa_control.core.rollout.episodes import Tally
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.threads import one_thread
from sa_control.core.storage.migrations import with_todays_search
from sa_control.core.storage.run_folder import Checkpoint, Recipe, Verified
from sa_control.core.tuning.budget import Budget, BudgetSpent, Stopped
from sa_control.core.tuning.part import Part, RunState, all_parts
from sa_control.core.tuning.progress import Progress
from sa_control.core.tuning.referee import Handover, Referee, Stop
from sa_control.core.tuning.strategy import Strategy
from sa_control.core.tuning.task import Task
from sa_control.core.tuning.writer import RunWriter


class Run:
    """Drives its parts, and undoes, saves and closes them. It does not know which they are."""

    def __init__(
        self,
        task: Task,
        budget: Budget,
        progress: Progress,
        strategy: Strategy,
        referee: Referee,
        recipe: Recipe,
        others: Sequence[Part] = (),
    ) -> None:
        self.task = task
        self.budget = budget
        self.progress = progress
        self.history = progress.history
        self.strategy = strategy
        self.referee = referee
        self.recipe = recipe
        self.parts = all_parts([budget, *task.goal.constraints, strategy, referee, progress, *others])
        self._others = others
        self.state = RunState(self.parts)
        self.remarks: list[str] = []  # made while it was set up
        self.writer: RunWriter | None = None
        self.handed_over: Policy | None = None  # at the latest stop, until the run goes on
        self.verified: Verified | None = None  # stays the folder's policy until another one is
        self.is_open = True
        self.has_changed = True  # since its folder was opened; until then no file is written
        self._fingerprint: Fingerprint | None = None
        self._fingerprint_text = ""
        self._earlier_seconds = 0.0
        self._opened = time.monotonic()

    def loop(self, after_update: Callable[[], bool], is_bounded: bool = True) -> Stop:
        """Go on until `after_update` returns True or, if it `is_bounded`, until the target or the budget is reached."""
        try:
            while True:
                if is_bounded and (reason := self._stop_reason()):
                    return Stop(reason, self.budget.state.snapshot())
                self.reopen()  # a callback may have closed it
                limits = contextlib.nullcontext() if is_bounded else self.budget.without_limits()
                with self._all_or_nothing(), limits:
                    has_updated = self._advance(is_bounded)
                if has_updated and after_update():
                    return Stop("callback", self.budget.state.snapshot())
        except Stopped as stopped:
            if isinstance(stopped, BudgetSpent) and stopped.reason == "max_episodes":
                self.check_budget(stopped)
            return Stop(stopped.reason, stopped.used)

    def check_budget(self, spent: BudgetSpent | None = None) -> None:
        """Refuse a budget that holds no update. What the run had to go without may be why, so that is said too."""
        try:
            self.referee.check_budget(spent)
        except UsageError as error:
            notes = [note for part in self._others for note in part.notes()]
            raise type(error)(" ".join([str(error), *notes])) from None

    def finish(self, stop: Stop) -> Handover:
        """Let the referee choose and score the policy to hand over."""
        earlier = self.verified_policy()
        with self.computing():
            return self.referee.finish(stop, parts_of(earlier).candidate if earlier else None)

    def _stop_reason(self) -> str | None:
        reason = self.referee.stop_reason()
        if reason is None and self.seconds >= self.task.limits.seconds:
            return "max_seconds"
        return reason

    def _advance(self, seeks_target: bool) -> bool:
        """Do the next piece of work, and return whether it was an update."""
        if work := self.referee.next_work(seeks_target):
            work()
            return False
        self.strategy.update(self._commit)
        self.referee.updated()
        return True

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Set the conditions under which episodes are played."""
        self.budget.dispatcher.watch.deadline = time.monotonic() + self.task.limits.seconds - self.seconds
        with one_thread(), importable(self.task.folder):
            yield

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo whatever an error, an interrupt or the end of the budget has left half done."""
        self._undo_to = self.state.snapshot(), len(self.history)
        try:
            with self.computing():
                yield
        except BaseException:
            state, updates = self._undo_to
            self.state.restore(state)
            self.history.truncate(updates)
            self.tell_restored()
            raise
        self._note_change()
        self.save(only_if_due=True)

    def tell_restored(self) -> None:
        """Let each part catch up with a state that has been undone or loaded."""
        for part in self.parts:
            part.restored()

    def _commit(self) -> None:
        self._undo_to = self.state.snapshot(), len(self.history)
        self._note_change()
        self.save()

    def _note_change(self) -> None:
        self.has_changed = True
        self.handed_over = None

    @property
    def seconds(self) -> float:
        """Return the time spent on this run, before any resume too."""
        return self._earlier_seconds + (time.monotonic() - self._opened if self.is_open else 0.0)

    def policy(self, candidate: Candidate | None = None, **about: Any) -> Policy:
        """Return the candidate as a policy, or the one that would be handed over now. `about` adds to its origin."""
        origin = {**self.task.origin, "fingerprint": self.fingerprint(), **about}
        if "env" in origin and not origin["fingerprint"] and self.task.settings.env is None:
            # Nothing could tell the id from what the user's code has made of it.
            origin |= {"env": None, "env_kwargs": None}
        origin = {name: value for name, value in origin.items() if value is not None}
        return Policy(PolicyParts(self.task.parameterisation, candidate or self.referee.best(), origin))

    def interim_policy(self) -> Policy:
        """Return what the folder holds until a policy is verified."""
        return self.policy() if self.referee.has_measured_best() else self.policy(is_unscored=True)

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

    def fingerprint(self) -> str | None:
        """Return the first variant's fingerprint, once it is known."""
        fingerprints = self.referee.fingerprints()
        if not fingerprints:
            return None
        if self._fingerprint is not fingerprints[0]:  # a long one takes milliseconds to write
            self._fingerprint_text = fingerprints[0].text()
            self._fingerprint = fingerprints[0]
        return self._fingerprint_text

    def checkpoint(self) -> Checkpoint:
        """Return the run as it stands, without the history's rows."""
        seen = self.budget.seen()
        return Checkpoint(
            self.recipe,
            self.history.stored_columns,
            self.seconds,
            self.state.encoded(),
            seen.resets,
            seen.steps,
            verified=self.verified,
            checks=self.history.checks,
        )

    def load(self, checkpoint: Checkpoint) -> None:
        """Take a checkpoint's state. Call it inside `reading`."""
        stored, notes = with_todays_search(checkpoint.run, checkpoint.notes, self.state.encoded())
        self.state.load(stored)
        self.remarks += notes
        self.budget.resume(Tally(checkpoint.resets_seen, checkpoint.steps_seen))
        self.verified = checkpoint.verified
        self.has_changed = False
        self._earlier_seconds = checkpoint.seconds

    def save(self, only_if_due: bool = False) -> None:
        """Write the checkpoint and the policy, if there is a folder and the run has changed."""
        if self.writer is None or not self.has_changed or (only_if_due and not self.writer.due):
            return
        self.writer.save(self.checkpoint(), None if self.verified else self.interim_policy(), self.fingerprint())
        for part in self.parts:
            for name, arrays in part.array_files().items():
                self.writer.save_arrays(name, arrays)

    def reopen(self) -> None:
        """Take hold of the folder again after `close`."""
        if not self.is_open:
            if self.writer is not None:
                self.writer.folder.lock()
            self.is_open = True
            self._opened = time.monotonic()

    def close(self, at_once: bool = False) -> None:
        """End the workers, close the environments, and let go of the folder."""
        self._earlier_seconds = self.seconds
        self.is_open = False
        try:
            self.budget.dispatcher.close(at_once)
        finally:
            if self.writer is not None:
                self.writer.close()
