"""A run on a real device. Each update is one episode, which is counted and saved before it begins, and again after."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.errors import UsageError
from sa_control.policies.parameterisation import Candidate
from sa_control.policies.policy import Policy
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.episodes import Batch, Episode
from sa_control.settings.settings import Settings
from sa_control.storage.run_folder import Recipe
from sa_control.surrogate.recordings import Recording, newest
from sa_control.tuning.loop.budget import BudgetState, Stopped
from sa_control.tuning.loop.goal import refuse_unknown_keys
from sa_control.tuning.loop.modelling import Modelling, Round
from sa_control.tuning.rig import cautions
from sa_control.tuning.rig.consent import Approve, Proposal, is_approved
from sa_control.tuning.rig.planning import FIRST_RADIUS, Plan, Planner, RigState
from sa_control.tuning.rig.rules import check_task
from sa_control.tuning.rig.trials import COMPLETED, NO_RESPONSE, Trial, ending_of, lacks_readings
from sa_control.tuning.run import Run
from sa_control.tuning.setup.task import Task

_NO_LONGER_ASKED = "This run used to ask before new gains. Without approve (--ask), it now plays them unasked."


class RigRun(Run):
    """There is no calibration, check or replay, so the device plays nothing but the plans."""

    def __init__(
        self, task: Task, dispatcher: Dispatcher, settings: Settings, recipe: Recipe, approve: Approve | None
    ) -> None:
        check_task(task)
        super().__init__(task, dispatcher, settings, recipe)
        self.state.rounds = self.log = RigState(FIRST_RADIUS)
        self.modelling: Modelling = Modelling(task, settings, self.log, "linear")
        self.planner = Planner(task, self.modelling, self.log)
        self._approve, self._approved = approve, set[bytes]()  # a resumed run asks anew
        self._is_blind = False  # a resumed run takes the sensor as mended

    def interim_policy(self) -> Policy:
        """The best gains so far have been measured on the device, once any have completed an episode."""
        return super().interim_policy() if self.log.best is None else self.policy()

    def _best_so_far(self) -> Candidate:
        return Candidate(self.task.parameterisation.theta(self.planner.x), None)

    def own_warnings(self) -> list[str]:
        unasked = [_NO_LONGER_ASKED] if self.log.was_approved and self._approve is None else []
        return [*unasked, *cautions.along_the_way(self.task, self.log)]

    def advance(self) -> bool:
        self.update()
        return True

    def update(self) -> None:
        """Play the next episode of the plan, or of a new one."""
        log, limits = self.log, self.task.limits
        if self.budget.state.episodes >= limits.episodes:  # also where the caller steps the run
            raise Stopped("max_episodes", self.budget.state)
        if self._is_blind:
            raise Stopped("unsafe", self.budget.state)
        self.planner.review()
        if log.plan is None or not log.next_variant:
            log.plan, log.rounds = self.planner.plan(), log.rounds + 1
        if log.plan is None:
            raise Stopped("unsafe", self.budget.state)
        self._ask(log.plan)
        self._play(log.plan)
        self.planner.review()

    def _ask(self, plan: Plan) -> None:
        theta, goal = self.task.parameterisation.theta(plan.x), self.task.goal
        if self._approve is None or theta.tobytes() in self._approved:
            return
        proposal = Proposal(self.task.parameterisation.parameters(theta))
        is_predicted = not np.isnan(plan.returns).any()
        proposal.episode = self.budget.state.episodes + 1
        proposal.predicted_return = float(goal.over_variants(plan.returns)) if is_predicted else None
        worst = zip(goal.info_specs, plan.violations.max(axis=0).tolist(), strict=True)
        proposal.peaks = {spec.text: spec.value(each) for spec, each in worst if math.isfinite(each)}
        proposal.margins = self.modelling.margins(theta, self.policy().theta) if is_predicted else None
        if not is_approved(self._approve, proposal):
            raise Stopped("declined", self.budget.state)
        self._approved.add(theta.tobytes())
        self.log.was_approved = True

    def _play(self, plan: Plan) -> None:
        log, budget, variant, before = self.log, self.budget, self.log.next_variant, self.budget.state.snapshot()
        unknown, theta = np.full(len(self.task.goal.info_specs), np.nan), self.task.parameterisation.theta(plan.x)
        trial = Trial(plan.x, variant, self.modelling.new_seed(), unknown, float(plan.returns[variant]))
        plant = self.modelling.plants()[variant] if self.modelling.has_models else None
        occasion = f"episode {budget.state.episodes + 1}"
        batch = budget.batch(theta[None], [trial.seed], None, variant=variant, trace=True)

        log.trials, log.next_variant = [*log.trials, trial], 0
        budget.count_in_advance()
        self.commit()
        episode = self._episode(occasion, batch)
        earlier = [each for each in log.recordings if each.variant == variant]
        trial = trial.with_outcome(episode, ending_of(episode, self.task.parameterisation, earlier))
        log.trials = [*log.trials[:-1], trial]
        self._is_blind = trial.ended == NO_RESPONSE or lacks_readings(log.trials)
        recording = _for_the_model(episode, trial)
        log.next_variant = (variant + 1) % len(self.task.goal.variants) if trial.ended == COMPLETED else 0
        log.recordings = newest([*log.recordings, *filter(None, [recording])], math.inf)
        if episode.failure:
            self.commit()  # since it may stop the run
            budget.count_failures(occasion, batch, [episode])
        self._add_row(episode, before, theta, length(plan.x - self.planner.x))
        self.commit()

        if trial.ended == COMPLETED:
            refuse_unknown_keys(self.task.goal.unreported([episode]), [episode])
        if plant and recording and trial.ended == COMPLETED and not math.isnan(trial.promised):
            self.modelling.note(Round(budget.state.episodes, trial.promised, trial.total, True), plant, recording)

    def _episode(self, occasion: str, batch: Batch) -> Episode:
        """Play the latest trial. If a signal or the end of the budget cuts it short, its steps still count."""
        budget, log = self.budget, self.log
        used, seen = budget.state.snapshot(), budget.seen()
        try:
            return budget.play(occasion, batch, may_fail=True)[0]
        except BaseException:
            steps = budget.seen().steps - seen.steps
            budget.state.steps = used.steps + steps
            budget.state.episodes = used.episodes
            log.trials = [*log.trials[:-1], log.trials[-1]._replace(steps=steps)]
            with contextlib.suppress(UsageError):  # the error that brought us here is the one to tell
                self.commit()
            raise

    def _add_row(self, episode: Episode, before: BudgetState, theta: Array, step: float) -> None:
        """Add the episode to the history, with the gains that it has played."""
        row, used = self.training.end_update([episode], self.task.horizon, before, step), self.budget.state
        row |= {"update": len(self.history) + 1, "steps": used.steps, "episodes": used.episodes}
        self.history.append(row | {"failures": used.failures, "probe_size": self.log.radius}, theta)


def _for_the_model(episode: Episode, trial: Trial) -> Recording | None:
    """Return an episode's steps for the model, in which nothing ends early and a trip has no penalty."""
    recording = Recording.of(episode)
    if recording is None or trial.ended == NO_RESPONSE:
        return None
    if trial.ended != COMPLETED:
        recording = recording.without_last_reward()
    return recording._replace(terminated=False, truncated=trial.ended == COMPLETED)
