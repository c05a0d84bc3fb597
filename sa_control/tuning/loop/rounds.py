"""Tuning with a surrogate: rounds of fitting, imagining and trying for real, and the way out to real probes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import ActionNoise
from sa_control.rollout.episodes import Episode
from sa_control.settings.settings import Settings
from sa_control.surrogate.model_rollout import ModelRollout, predicted_observations
from sa_control.surrogate.plant_model import PlantModel
from sa_control.surrogate.recordings import LONGEST, Recording, with_more
from sa_control.tuning.loop.calibration import Calibration
from sa_control.tuning.loop.meter import Meter
from sa_control.tuning.loop.model_search import Suggestion, model_search
from sa_control.tuning.loop.training import Training
from sa_control.tuning.setup.task import Task

_MOST_ENTRIES = 1_000  # of an observation and an action; a fit's cost grows with their cube
_EXPLORING_STEPS, _RANDOM_STEPS = 200, 100  # a network's real episodes are cut here, and its first steps are random
_GROWTH, _MOST_EPISODES = 0.15, 10  # a round of exploring adds that share of steps, in at most that many episodes
_ACTION_NOISE = 0.3  # of random actions' size
_STARTS, _STARTS_OF_READY = 4, 12  # recorded episodes that each imagined probe replays; more where that is cheap
_RADIUS, _LARGEST_RADIUS = 2.5, 1.0  # in first probes, and in coordinates: a factor of e^1.5 for a log-scaled gain
_RADIUS_RANGE = 8.0  # the largest radius over the smallest; a shorter step would not show in one episode
_SMALL, _NOTHING = 0.02, 0.001  # promised gains, as shares of the return
_KEPT = 0.5  # of a promised gain, that the plant must give for the model to be right
_PATIENCE = 8.0  # doubt, at which real probes begin
_IF_WRONG, _IF_IDLE, _IF_EXPLORING = 3.0, 0.5, 0.7
_ROUNDS_KEPT = 200  # for the report
_FIRST_SEED = 2**27  # far beyond the probes' own


class Round(NamedTuple):
    """What the model promised for one real episode, and what the plant gave."""

    episodes: int  # real ones, so far
    promised: float
    real: float
    on_new_seed: bool  # so that luck is part of the difference


class Reference(NamedTuple):
    """The current policy's latest real episode, which is also the newest recording of it."""

    seed: int
    total: float
    recording: Recording


class Prediction(NamedTuple):
    """The flat observations of a real episode, beside those of the model that had not yet seen it."""

    real: Array
    predicted: Array


@dataclass
class RoundsState(State):
    """The recorded steps, and how far the model is believed."""

    radius: float
    recordings: list[Recording] = field(default_factory=list)
    reference: Reference | None = None
    rounds: int = 0
    seeds_drawn: int = 0
    model_failures: float = 0.0  # grows while the model is wrong or has nothing to offer
    was_right: bool = False
    best_explored: float = -math.inf  # return
    exploring_steps: int = 0
    fallback_steps: float = 0.0  # steps that real probes get before the next round
    probe_steps: int = 0
    imagined_episodes: int = 0
    imagined_steps: int = 0
    promises: list[Round] = field(default_factory=list)
    prediction: Prediction | None = None


def obstacle(task: Task) -> str | None:
    """Why this task cannot have a surrogate, if it cannot."""
    seen, done = Flat(task.parameterisation.spaces.observation), Flat(task.parameterisation.spaces.action)
    if not seen.complete:
        return "its observation is not numbers of a fixed size"
    if task.parameterisation.uses_masks:
        return "a model cannot predict action masks"
    if seen.size + done.size > _MOST_ENTRIES:
        return f"its observation and action have more than {_MOST_ENTRIES:,} entries"
    return None if seen.size else "it has no observation"


class Rounds:
    """Takes turns with `Training`, whose search it moves whenever it has found a better point."""

    def __init__(
        self, task: Task, meter: Meter, calibration: Calibration, training: Training, settings: Settings
    ) -> None:
        self._task, self._meter, self._calibration, self._training = task, meter, calibration, training
        self._settings, self._stream = settings, Stream(task.seed, Purpose.PROBES)
        self._largest_radius = min(_LARGEST_RADIUS, _RADIUS * task.parameterisation.defaults.search.scale)
        self.state = RoundsState(self._largest_radius)
        self._latest_fit: tuple[list[Recording], PlantModel] | None = None

    @property
    def wants_probes(self) -> bool:
        """Whether the next update belongs to real probes."""
        return self.state.fallback_steps > 0

    def next_episodes(self) -> int:
        """At most, in the next round."""
        if self._is_exploring():
            return _MOST_EPISODES if self.state.rounds else 1 + _MOST_EPISODES // 2
        if self.state.reference:
            return 1
        return 2 if self.state.rounds else 3  # the first round may also test a PID's sign

    def update(self) -> dict[str, float]:
        """A round or an update with real probes, whichever is due, and its row of the history."""
        return self._probe() if self.wants_probes else self._round()

    def _probe(self) -> dict[str, float]:
        """One update with real probes, which feed the model too."""
        state, training = self.state, self._training
        row = training.update(
            trace=state.fallback_steps <= _STARTS * training.state.latest_steps or not state.probe_steps
        )
        state.recordings, state.reference = with_more(state.recordings, training.played), None
        state.fallback_steps -= training.state.latest_steps
        state.probe_steps += training.state.latest_steps
        return row

    def _round(self) -> dict[str, float]:
        state, training, used = self.state, self._training, self._meter.state
        steps, episodes, x = used.steps, used.episodes, training.search.answer
        horizon = self._horizon()
        played = self._explore(horizon) if self._is_exploring() else self._try(horizon)
        state.rounds += 1
        training.state.steps += used.steps - steps
        if state.model_failures >= _PATIENCE:  # each further disappointment doubles the real probes' turn
            state.fallback_steps = max(1, state.probe_steps)
            state.model_failures = _PATIENCE
        row = training.summary(played, horizon) | {"probes": used.episodes - episodes, "probe_size": state.radius}
        return row | {"training_return": row["mean_return"], "step_length": length(training.search.answer - x)}

    def _is_exploring(self) -> bool:
        """A blank network has nothing to lose, so it follows the model untested until real probes have begun."""
        return self._task.parameterisation.defaults.explores and not self.state.probe_steps

    def _horizon(self) -> int:
        if self._is_exploring():
            return min(self._task.horizon, _EXPLORING_STEPS)
        return self._training.truncation.state.length

    def _explore(self, horizon: int) -> list[Episode]:
        """Play the current policy with noise on its actions, and move it to where the model then points."""
        state, training, is_first = self.state, self._training, not self.state.rounds
        plant, wanted = self._fitted() if state.recordings else None, max(1.0, _GROWTH * state.exploring_steps)
        played = [self._calibration.run_briefly(min(horizon, _RANDOM_STEPS))] if is_first else []
        while len(played) < self.next_episodes() and _steps(played) < (_RANDOM_STEPS if is_first else wanted):
            seed = self._new_seed()
            played.append(
                self._play(training.search.answer, seed, horizon, explore=is_first, action_noise=_ACTION_NOISE)
            )
        if plant is not None and (latest := Recording.of(played[-1])):
            self._judge_exploring(plant, latest, seed, horizon)
        state.exploring_steps += _steps(played)
        state.recordings = with_more(state.recordings, played)
        training.observe(played)
        if not state.recordings:
            state.model_failures = _PATIENCE
            return played
        suggestion = self._suggest(self._fitted(), horizon, math.inf)
        if suggestion.gain > _NOTHING * abs(suggestion.promised):
            training.search.move_to(suggestion.x)
        else:
            state.model_failures += _PATIENCE / 2
        return played

    def _judge_exploring(self, plant: PlantModel, real: Recording, seed: int, horizon: int) -> None:
        """The model's promise for the same start and the same noise, against what came of it."""
        state, (theta, normaliser), total = self.state, self._training.current(), float(real.rewards.sum())
        only_start = Recording(real.observations[:1], real.actions[:0], real.rewards[:0], False)
        rollout = ModelRollout(plant, self._task.parameterisation, [only_start], horizon)
        promised = float(rollout.returns(theta[None], normaliser, ActionNoise([seed], _ACTION_NOISE))[0, 0])
        self._note(plant, real, promised, total, on_new_seed=False)
        state.model_failures = (
            state.model_failures / 2 if total > state.best_explored else state.model_failures + _IF_EXPLORING
        )
        state.best_explored = max(state.best_explored, total)

    def _try(self, horizon: int) -> list[Episode]:
        """Play the model's suggestion on the seed of the current policy's episode, and take it only if it holds."""
        state, training, played = self.state, self._training, []
        if state.reference is None:
            seed = self._new_seed() if state.rounds else self._calibration.first_seed
            played = [
                self._play(training.search.answer, seed, horizon)
                if state.rounds
                else self._calibration.run_briefly(horizon)
            ]
            self._keep(played[0], seed)
        if (reference := state.reference) is None:
            state.model_failures = _PATIENCE
            return played
        plant = self._fitted()
        suggestion = self._suggest(plant, horizon, state.radius)
        size = abs(suggestion.promised) if math.isfinite(suggestion.promised) else 0.0
        if suggestion.gain <= _SMALL * size:  # too small to see in one episode, so a new seed teaches more
            if state.was_right:
                training.search.move_to(suggestion.x)
            x = training.search.answer
            if state.was_right or not state.model_failures:
                state.model_failures += _IF_IDLE if not state.probe_steps else _IF_WRONG
                played.append(self._play(x, seed := self._new_seed(), horizon))
                self._keep(played[-1], seed)
                if state.reference is not None:
                    self._note(
                        plant, state.reference.recording, suggestion.promised, played[-1].total, on_new_seed=True
                    )
                return played
        replay = ModelRollout(plant, self._task.parameterisation, [reference.recording], min(horizon, LONGEST))
        before, after = replay.returns(
            self._task.parameterisation.theta(np.array([training.search.answer, suggestion.x])), training.normaliser()
        )[:, 0]
        played.append(episode := self._play(suggestion.x, reference.seed, horizon))
        promised, gain = after - before, -math.inf if episode.failure else episode.total - reference.total
        if recording := Recording.of(episode):
            self._note(plant, recording, reference.total + promised, episode.total, on_new_seed=False)
        state.was_right = abs(gain - promised) < max(_KEPT * abs(promised), _SMALL / 2 * size) and gain != 0
        if gain > 0 or state.was_right:
            training.search.move_to(suggestion.x)
            self._keep(episode, reference.seed)
            state.radius = min(self._largest_radius, 2 * state.radius)
            state.model_failures = (
                max(0.0, state.model_failures - _IF_WRONG) if gain > _SMALL * size else state.model_failures + _IF_IDLE
            )
        else:
            state.recordings = with_more(state.recordings, [episode])
            state.radius = max(state.radius / 2, self._largest_radius / _RADIUS_RANGE)
            state.model_failures += _IF_WRONG
        return played

    def _keep(self, episode: Episode, seed: int) -> None:
        """As the current policy's."""
        recording = Recording.of(episode)
        self.state.recordings = with_more(self.state.recordings, [episode])
        self.state.reference = recording and Reference(seed, episode.total, recording)

    def _note(self, plant: PlantModel, real: Recording, promised: float, total: float, on_new_seed: bool) -> None:
        state = self.state
        state.promises = [
            *state.promises[1 - _ROUNDS_KEPT :],
            Round(self._meter.state.episodes, float(promised), total, on_new_seed),
        ]
        state.prediction = Prediction(real.observations, predicted_observations(plant, real))

    def _fitted(self) -> PlantModel:
        recordings = self.state.recordings
        if self._latest_fit is None or self._latest_fit[0] is not recordings:
            self._latest_fit = (
                recordings,
                PlantModel(self._task.parameterisation.spaces, recordings, self._stream.generator(_FIRST_SEED)),
            )
        return self._latest_fit[1]

    def _suggest(self, plant: PlantModel, horizon: int, radius: float) -> Suggestion:
        state, training, parameterisation = self.state, self._training, self._task.parameterisation
        newest = {each.observations[0].tobytes(): each for each in state.recordings}  # one for each seed
        count = _STARTS if parameterisation.needs_code or not parameterisation.labels() else _STARTS_OF_READY
        starts = list(newest.values())[-count:] if len(newest) > 1 else state.recordings[-2:]
        model_rollout = ModelRollout(plant, parameterisation, starts, min(horizon, LONGEST))
        seed = self._stream.seed(_FIRST_SEED - 1 - state.rounds)
        found = model_search(
            self._task, self._settings, model_rollout, training.search.answer, training.normaliser(), radius, seed
        )
        state.imagined_episodes += model_rollout.episodes
        state.imagined_steps += model_rollout.steps
        return found

    def _new_seed(self) -> int:
        self.state.seeds_drawn += 1
        return self._stream.seed(_FIRST_SEED + self.state.seeds_drawn)

    def _play(self, x: Array, seed: int, horizon: int, explore: bool = False, **more: float) -> Episode:
        theta, normaliser = self._task.parameterisation.theta(x), self._training.normaliser()
        batch = self._meter.batch(theta[None], [seed], normaliser, horizon=horizon, trace=True, **more)
        return self._meter.play(f"round {self.state.rounds + 1}", batch.with_random_actions() if explore else batch)[0]


def _steps(episodes: list[Episode]) -> int:
    return sum(len(episode.rewards) for episode in episodes)
