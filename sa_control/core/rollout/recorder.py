"""The recorder of episodes. Every player feeds it, so an episode comes out the same however it is played."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.policies.codec import flat_mask
from sa_control.core.policies.flat import as_numpy
from sa_control.core.policies.normaliser import Observed
from sa_control.core.policies.parameterisation import Parameterisation, Trace
from sa_control.core.rollout.contract import ContractError, UnknownInterlock, one_number
from sa_control.core.rollout.episodes import Ending, Episode, Failure
from sa_control.core.rollout.specs import Spec

# Keys of `info`
SURVIVAL_BONUS = "reward_survive"
ACTION_MASK = "action_mask"
_OUTLAST = "cut", "interlock", "tripped"  # the endings that an episode keeps though its return is not finite
_NO_MASK = "action_mask is on, but the environment has neither info['action_mask'] nor a method action_masks()."


class EpisodeRecorder:
    """Records some episodes that run in step. Each has a row, and a value of None counts as not reported."""

    def __init__(
        self,
        parameterisation: Parameterisation,
        rows: int,
        specs: Sequence[Spec] = (),
        trace: bool = False,
        trips_before: int = 0,
        metrics: Sequence[str] = (),
    ) -> None:
        self._trips_before = trips_before
        self._rows = rows
        self._specs = specs
        self._trace = trace
        self.watched_keys = {SURVIVAL_BONUS, *(spec.name for spec in specs), *metrics}
        self._metrics = {name: np.full(rows, np.nan) for name in metrics}
        self.interlocks = [(number, spec) for number, spec in enumerate(specs) if spec.is_interlock]
        self.running = np.ones(rows, dtype=bool)
        self.lengths = np.full(rows, np.iinfo(np.int32).max)  # until an episode ends
        self.masks = np.ones((rows, parameterisation.decoder.width), bool) if parameterisation.uses_masks else None
        self.rewards: list[Any] = []  # for each step, one for each row
        self.observations: list[Any] = []  # likewise, flat and from the reset on; only with a trace
        self.actions: list[Any] = []
        self._violations: dict[int, Array] = {}  # by step, with an axis each for specs and rows
        self._survival = np.zeros(rows)
        self._terminated = np.zeros(rows, dtype=bool)
        self._truncated = np.zeros(rows, dtype=bool)
        self.failures: dict[int, Failure] = {}
        self._info_keys: set[Any] = set()

    @property
    def steps(self) -> int:
        """Return the steps that all the episodes have taken so far."""
        return int(np.minimum(self.lengths, len(self.rewards)).sum())

    def add_info(self, row: int, info: Mapping[str, Any]) -> None:
        """Take one episode's `info` of the latest step."""
        if (bonus := info.get(SURVIVAL_BONUS)) is not None:
            self._survival[row] += bonus if isinstance(bonus, float) else one_number(bonus, "info['reward_survive']")
        for name, latest in self._metrics.items():
            self._info_keys.update(info)
            if (value := info.get(name)) is not None:
                latest[row] = one_number(value, f"The metric info[{name!r}]", fatal=True)
        for number, spec in enumerate(self._specs):
            self._info_keys.update(info)
            if (value := info.get(spec.name)) is not None:
                self._latest_violations()[number, row] = spec.violations(value).max(initial=-math.inf)

    def breaks_interlock(self, row: int, info: Any) -> bool:
        """Return whether the latest step, whose `info` has been added, has broken an interlock.

        One that is not reported counts as broken, as a sensor that has failed should. At the first step it is refused.
        """
        violations = self._latest_violations()
        for number, spec in self.interlocks:
            if len(self.rewards) == 1 and spec.name not in (info or ()):
                raise UnknownInterlock(spec.name, list(map(str, info or ())))
            if math.isnan(violations[number, row]):
                violations[number, row] = math.inf
        return any(violations[number, row] > 0 for number, _ in self.interlocks)

    def add_infos(self, rows: Mask, infos: Mapping[str, Any]) -> None:
        """Take a vector environment's `info` of the latest step, for some of its rows."""
        if self._specs or self._metrics:
            self._info_keys.update(key for key in infos if not str(key).startswith(("_", "final_")))
        for key in self.watched_keys.intersection(infos):
            values = as_numpy(infos[key])
            reported = np.flatnonzero(rows & as_numpy(infos.get(f"_{key}", True)))
            is_no_metric = key in self._metrics and values.size != self._rows
            if values.dtype.kind not in "biuf" or not values.ndim or is_no_metric:
                for row in reported.tolist():
                    self.add_info(row, {key: values[row] if values.ndim else values.item()})
                continue
            values = values.reshape(self._rows, -1)[reported]
            if key in self._metrics:
                self._metrics[key][reported] = values[:, 0]
            if key == SURVIVAL_BONUS:
                self._survival[reported] += values.sum(axis=1)
            for number, spec in enumerate(self._specs):
                if spec.name == key:
                    self._latest_violations()[number, reported] = spec.violations(values).max(axis=1, initial=-math.inf)

    def add_mask(self, row: int, info: Any, env: Any) -> None:
        """Take the actions that a single environment allows next."""
        assert self.masks is not None
        self.masks[row] = flat_mask(mask_of(env, info), self.masks.shape[1])

    def add_masks(self, rows: Mask, infos: Mapping[str, Any], env: Any) -> None:
        """Take the actions that some sub-environments allow next.

        Those that have finished are still stepped, so they need masks too.
        """
        assert self.masks is not None
        masks = infos.get(ACTION_MASK)
        reported = as_numpy(infos.get(f"_{ACTION_MASK}", True))
        if masks is None or (rows & self.running & ~reported).any():
            masks = _ask_for_masks(getattr(env, "unwrapped", env))
            reported = True
        if isinstance(masks, tuple | list) or as_numpy(masks).dtype.kind == "O":
            for row in np.flatnonzero(rows & reported):
                self.masks[row] = flat_mask(masks[row], self.masks.shape[1])
        else:
            self.masks[rows & reported] = as_numpy(masks).reshape(self._rows, -1)[rows & reported]

    def end(self, rows: int | Mask, terminated: Any, truncated: Any = False) -> None:
        """Note that the environment or an interlock has ended some episodes at the latest step."""
        self._truncated[rows] = truncated
        self.running[rows] = False
        self.lengths[rows] = len(self.rewards)
        self._terminated[rows] = terminated

    def fail(self, row: int, error: Exception) -> None:
        """End an episode without a return. Its steps so far still count."""
        if self.running[row]:
            self.end(row, terminated=False)
            failure = Failure.of(error)
            if failure.diverged and not self.rewards:
                failure = failure._replace(text=f"At the reset, before any action: {failure.text}")
            self.failures[row] = failure

    def fail_all(self, error: Exception) -> None:
        """End every episode that is still running, since one call has served them all."""
        self.failures |= dict.fromkeys(np.flatnonzero(self.running).tolist(), Failure.of(error))
        self.end(self.running.copy(), terminated=False)

    def returns(self) -> Array:
        """Return each row's return, or −inf for a failure, where all the episodes have run to the latest step."""
        totals = np.sum(self.rewards, axis=0)
        return np.where(self.running & np.isfinite(totals), totals, -np.inf)

    def episodes(self, observed: Sequence[Observed | None]) -> list[Episode]:
        """Return the episodes of the first rows, given what each has observed."""
        rewards = np.array(self.rewards, dtype=float).reshape(-1, self._rows).T.copy()
        violations = np.full((self._rows, len(self._specs), len(self.rewards)), np.nan)
        for step, of_step in self._violations.items():
            violations[:, :, step] = of_step.T
        worst = np.fmax.reduce(violations, axis=2, initial=np.nan)
        keys = tuple(sorted(map(str, self._info_keys)))
        episodes = []
        for row, seen in enumerate(observed):
            steps = min(len(self.rewards), int(self.lengths[row]))
            own = rewards[row, :steps]
            total = float(rewards[row, :steps].sum())
            ending = self._ending(row, worst[row])
            if failure := self.failures.get(row) or _not_finite(own, total, seen):
                ending = ending if ending in _OUTLAST else "failed"
                episodes.append(Episode(np.zeros(steps), ended=ending, failure=failure, violations=worst[row]))
                continue
            episode = Episode(own, total, float(self._survival[row]), ending, seen, None, worst[row], keys)
            if self._metrics:
                episode = episode._replace(metrics=tuple(float(each[row]) for each in self._metrics.values()))
            episodes.append(self._traced(episode, row, violations[row, :, :steps]) if self._trace else episode)
        return episodes

    def _ending(self, row: int, violations: Array) -> Ending:
        """Return how an episode has ended, given its worst violation of each spec."""
        if any(violations[number] > 0 for number, _ in self.interlocks):
            return "interlock"
        if self.running[row]:
            return "cut"
        if not self._terminated[row]:
            return "truncated"
        is_early = self.lengths[row] < self._trips_before and not self._truncated[row]
        return "tripped" if is_early else "terminated"

    def _traced(self, episode: Episode, row: int, violations: Array) -> Episode:
        observations = np.array([each[row] for each in self.observations[: len(episode.rewards) + 1]])
        actions = np.array([each[row] for each in self.actions[: len(episode.rewards)]])
        reported = tuple(spec.value(own) for spec, own in zip(self._specs, violations, strict=True))
        return episode._replace(trace=Trace(observations, actions), reported=reported)

    def _latest_violations(self) -> Array:
        return self._violations.setdefault(len(self.rewards) - 1, np.full((len(self._specs), self._rows), np.nan))


def mask_of(env: Any, info: Any) -> Any:
    """Return the actions that a single environment allows next."""
    if info and info.get(ACTION_MASK) is not None:
        return info[ACTION_MASK]
    try:
        method = env.get_wrapper_attr("action_masks")
    except AttributeError:
        method = getattr(env, "action_masks", None)
    if method is None:
        raise ContractError(_NO_MASK)
    return method()


def _ask_for_masks(env: Any) -> Any:
    try:
        return env.action_masks() if hasattr(env, "action_masks") else env.call("action_masks")
    except AttributeError:
        raise ContractError(_NO_MASK) from None


def _not_finite(rewards: Array, total: float, observed: Observed | None) -> Failure | None:
    if not math.isfinite(total):
        step = int(np.argmin(np.isfinite(rewards.cumsum())))
        return Failure(f"The return is not finite: the reward at step {step + 1} is {rewards[step]}.", diverged=True)
    if observed is not None and not np.isfinite(observed.moments.squares).all():
        return Failure("An observation is not finite (NaN, infinite, or too large to square).", diverged=True)
    return None
