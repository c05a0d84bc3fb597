"""A small part of each kind, as a contributor would write it. Each has a state that a resumed run needs."""

from dataclasses import dataclass

import numpy as np

from sa_control.core.common.state import State
from sa_control.core.optim.search import Plan, Search, SearchState
from sa_control.core.optim.searches import SearchKind
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.specs import Spec
from sa_control.core.tuning.constraint import Constraint
from sa_control.core.tuning.strategy import OneAfterAnother, Strategy
from sa_control.models.model import Model


@dataclass(kw_only=True)
class CompassState(SearchState):
    reach: float


class Compass(Search):
    """Moves to the best of the points along the axes, and halves its reach if that is x itself."""

    form = "the axes"

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self.state = CompassState(problem.start, reach=options.probe_size or 2 * problem.scale)

    def plan(self):
        x = self.state.x
        offsets = self.state.reach * np.eye(len(x))
        points = self.problem.box.clip(np.vstack([x, x + offsets, x - offsets]))
        return Plan(points, self._seeds_for(1, len(points)))

    def update(self, values, context):
        best = self.plan().points[values.argmin()]
        self.state.measurements += len(values)
        self.state.probe_size = self.state.reach
        if values.argmin() == 0:
            self.state.reach /= 2
        self._finish(best)


COMPASS = SearchKind(Compass, options=("probe_size",), advice="A pattern search")


@dataclass
class ScanState(State):
    tried: int = 0
    best_return: float = -np.inf


class Scan(Strategy):
    """Plays a few points along the diagonal, one in each update, and leaves the search at the best."""

    key = "scan"
    points = (0.0, -0.5, 0.6, -1.0)

    def __init__(self, bench):
        self._bench = bench
        self.state = ScanState()

    def is_due(self):
        return self.state.tried < len(self.points)

    def next_episodes(self):
        return len(self._bench.task.goal.variants)

    def update(self, commit):
        task, budget, training = self._bench.task, self._bench.budget, self._bench.training
        before = budget.state.snapshot()
        x = np.full(task.parameterisation.size, self.points[self.state.tried])
        policy = Candidate(task.parameterisation.theta(x), training.normaliser())
        by_variant = budget.episodes_of("the scan", policy, [self._bench.calibration.first_seed])
        found = task.goal.mean_return(task.goal.scores(by_variant))
        self.state.tried += 1
        if found > self.state.best_return:
            self.state.best_return = found
            training.search.move_to(x)
        training.end_update([own[0] for own in by_variant], task.horizon, before, step_length=0.0)

    def notes(self):
        return [f"The scan has tried {self.state.tried} points."]


def with_scan(bench, strategy):
    return OneAfterAnother(Scan(bench), strategy, bench.progress.history)


@dataclass
class GainLimitState(State):
    plant_gain: float = 1.0  # a guess, until it has been measured
    is_measured: bool = False


class LoopGainLimit(Constraint):
    """Limits kp times the plant's gain, which it measures once, from where an episode ends."""

    key = "loop_gain"
    spec = Spec.parse("loop gain <= 0.8")

    def __init__(self):
        self.state = GainLimitState()

    def violations(self, thetas, variant, episodes):
        return self.spec.violations(thetas[:, 0] * self.state.plant_gain)

    def next_episodes(self, updates):
        return 0 if self.state.is_measured else 1

    def refresh(self, budget, policy, updates):
        batch = budget.batch(policy.theta[None], [0], None, script=np.ones((budget.horizon, 1)), trace=True)
        (episode,) = budget.play("a step", batch)
        self.state.plant_gain = float(episode.trace.observations[-1, 1])
        self.state.is_measured = True

    def predictor(self, modelling, theta):
        return lambda thetas: self.violations(thetas, 0, ())[:, None] / self.spec.limit


def loop_gain_limit(subject):
    return [LoopGainLimit()]


class LinearSteps:
    """The change of the observation is linear in the observation and the action."""

    is_linear = True

    def __init__(self, recordings):
        inputs = np.vstack([np.hstack([each.observations[:-1], each.actions]) for each in recordings])
        changes = np.vstack([np.diff(each.observations, axis=0) for each in recordings])
        self._weights = np.linalg.lstsq(inputs, changes)[0]

    def first_state(self, observations):
        return observations[:, :0]

    def step(self, state, observations, actions):
        return np.hstack([observations, actions[-1]]) @ self._weights, state

    def residuals(self, recording, steps):
        predicted, _ = self.step(None, recording.observations[:-1], recording.actions[None])
        errors = (np.diff(recording.observations, axis=0) - predicted)[:steps]
        return np.pad(errors, ((0, steps - len(errors)), (0, 0)))


class LinearQuadratic(Model):
    """Linear steps, and a reward that is a weighted sum of squares."""

    def __init__(self, spaces, recordings, rng, form, learnt):
        super().__init__(spaces, recordings, rng, form)
        self.dynamics = LinearSteps(recordings)
        squares = np.vstack([self._squares(each.observations, each.actions) for each in recordings])
        self._weights = np.linalg.lstsq(squares, np.concatenate([each.rewards for each in recordings]))[0]

    def rewards(self, observations, actions):
        return self._squares(observations, actions) @ self._weights

    def _squares(self, observations, actions):
        return np.concatenate([observations[:-1], actions], axis=-1) ** 2
