"""What the models of all the variants expect of some policies: their returns, their specs and their Ms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.rollout.specs import Spec
from sa_control.models import own_laws
from sa_control.models.model_rollout import Imagined, ModelRollout
from sa_control.models.recordings import Recording


class Forecast(NamedTuple):
    """The first axis counts the policies, and the second the variants."""

    returns: Array  # the mean over the starts
    violations: Array  # the worst of the starts, with a third axis for the specs; −inf if one was never reported
    scatter: Array  # of those, from start to start
    chatter: Array  # the mean move of the busiest action, as a share of its range


class Forecaster:
    """Plays policies in one rollout for each variant. It remembers each forecast, except the rough ones."""

    def __init__(self, rollouts: Sequence[ModelRollout], specs: Sequence[Spec], theta: Array) -> None:
        """θ is the current policy's, near which a user's law is tested on columns."""
        self.rollouts = rollouts
        self._specs = specs
        self._theta = theta
        self.parameterisation = rollouts[0].parameterisation
        self._known: dict[bytes, tuple[Array, ...]] = {}  # for each θ, its row of each part of a forecast

    @cached_property
    def works_on_columns(self) -> bool:
        """Return whether the policy is a user's law that takes many probes in one call."""
        controller = own_laws.controller_of(self.parameterisation)
        observations = self.rollouts[0].starts[-1].observations
        return controller is not None and own_laws.works_on_columns(controller, self._theta, observations)

    def __call__(self, thetas: Array, is_rough: bool = False) -> Forecast:
        """Return the forecast. A rough one may call a user's law on whole columns, so it only guides the search."""
        if is_rough:
            return self._played(thetas, self.works_on_columns)
        new = {theta.tobytes(): theta for theta in thetas if theta.tobytes() not in self._known}
        if new:
            played = self._played(np.array(list(new.values())), on_columns=False)
            self._known.update(zip(new, zip(*played, strict=True), strict=True))
        rows = [self._known[theta.tobytes()] for theta in thetas]
        return Forecast(*map(np.stack, zip(*rows, strict=True)))

    def _played(self, thetas: Array, on_columns: bool) -> Forecast:
        parts = []
        for rollout in self.rollouts:
            imagined = rollout.play(thetas, on_columns=on_columns)
            is_whole = _whole_starts(rollout)
            with np.errstate(over="ignore", invalid="ignore"):
                violations = self._violations(rollout, imagined, is_whole)
                scatter = np.nan_to_num(violations[:, is_whole].std(axis=1), posinf=LARGEST)
                returns = imagined.returns[:, is_whole].mean(axis=1)
                parts.append((returns, violations.max(axis=1), scatter, _chatter(rollout, imagined)))
        return Forecast(*(np.stack(each, axis=1) for each in zip(*parts, strict=True)))

    def _violations(self, rollout: ModelRollout, imagined: Imagined, is_whole: list[bool]) -> Array:
        """Return each spec's worst violation, with an axis for θ, the start and the spec."""
        worst = np.full((*imagined.returns.shape, len(self._specs)), -np.inf)
        for index, start in enumerate(rollout.starts if self._specs else ()):
            steps = len(imagined.actions) if is_whole[index] else min(len(imagined.actions), len(start.actions))
            start = _lasting(start, steps)
            signals = imagined.observations[: steps + 1, :, index], imagined.actions[:steps, :, index]
            for number, (spec, form) in enumerate(zip(self._specs, rollout.plant.spec_forms, strict=True)):
                recorded = rollout.plant.spec_models[number].recorded(start)
                values = recorded[:, None] + (form.change(*signals, start) if form else 0.0)
                worst[:, index, number] = spec.violations(values[np.isfinite(recorded)]).max(axis=0, initial=-np.inf)
        return np.minimum(worst, LARGEST)


def _whole_starts(rollout: ModelRollout) -> list[bool]:
    """Return which starts count as whole episodes.

    For a control loop, one that was ended early counts only if there is no other.
    """
    has_ended = [each.truncated or each.terminated for each in rollout.starts]
    return has_ended if rollout.parameterisation.has_margins and any(has_ended) else [True] * len(has_ended)


def _lasting(recording: Recording, steps: int) -> Recording:
    """Return a recording cut to that many steps, or holding its last values until then."""
    rows = np.minimum(np.arange(steps + 1), len(recording.actions))
    earlier = rows[1:] - 1
    reported = None if recording.reported is None else recording.reported[earlier]
    return recording._replace(
        observations=recording.observations[rows], actions=recording.actions[earlier], reported=reported
    )


def chatter(actions: Array, ranges: Array) -> Array:
    """Return the busiest action's mean move, as a share of its range. The first axis counts steps."""
    moves = np.abs(np.diff(actions, axis=0)).sum(axis=0) / len(actions)
    return np.nan_to_num(moves / ranges).max(axis=-1, initial=0.0)


def action_ranges(limits: tuple[Array, Array], recordings: Sequence[Recording]) -> Array:
    """Return the range of each action. Where it is unbounded, return the largest size that was recorded."""
    ranges = limits[1] - limits[0]
    ranges = np.where(
        ranges < np.inf, ranges, np.max([np.abs(each.actions).max(axis=0) for each in recordings], axis=0)
    )
    return np.where(ranges > 0, ranges, np.inf)


def _chatter(rollout: ModelRollout, imagined: Imagined) -> Array:
    if not rollout.parameterisation.has_margins:
        return np.zeros(len(imagined.returns))
    ranges = action_ranges(rollout.parameterisation.action_limits(), rollout.starts)
    return chatter(imagined.actions[:, :, -1], ranges)
