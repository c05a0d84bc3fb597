"""The experiment: an episode is played again on its seed, with a small pulse added to one action at one step.

Noise, set points and loads cancel in the difference. That of the actions, over the pulse's size, is the impulse
response of the sensitivity S at the plant's input.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sa_control.control.margins.decay import diverges, growing_entry, has_died_away
from sa_control.control.margins.margins import Margins, margins_of, peak
from sa_control.control.margins.prediction import PlantResponse
from sa_control.core.common.arrays import Array, Mask, usual_sizes
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Parameterisation, Trace
from sa_control.core.rollout.episodes import Pulse
from sa_control.models.levels import Level, levels_of

# For each loop and level: one, another of the opposite sign, and an earlier one if the first has not died away
MOST_PULSES = 3
FEWEST_STEPS = 12  # of a response, for its quarters to be compared
_PULSE_SIZE = 0.01  # of the mean action; small, so that a curved plant answers as at its operating point
_PULSE_SIZE_IN_FLOAT32 = 0.1  # larger, so that rounding and a solver's errors do not drown it
_CLEARANCE = 2.0  # pulse sizes, that an action must keep from its limits so that neither pulse is clipped
_EARLIEST_PULSE = 2  # step; those before it show that the seed repeats
_OPPOSITE_PULSES_TOLERANCE = 0.03  # of Ms; responses that differ by more are no linear loop's
_SAME_RESPONSE = 0.003  # of Ms, by which those at two levels may differ and count as one
_SAME_TAIL = 0.05  # of Ms, by which their ends may differ, for the longer one to complete the other
_MOST_NAMED_ENTRIES = 4  # of the operating point, so that its note stays one line
UNREPEATED = "a seed does not repeat an episode, so a pulse's effect cannot be told from the noise."


class NotKnown(Exception):
    """The experiment has no answer, for the reason that the message gives."""


class Diverged(NotKnown):
    """Its numbers have overflowed."""


class TooSlow(NotKnown):
    """Its response has not died away."""


class _PulseEffect(NamedTuple):
    """What a pulse of size 1 changes, from its own step on."""

    actions: Array
    observations: Array


class Measured(NamedTuple):
    """One loop's margins at one level, with the response that they come from if it is stable."""

    margins: Margins
    effect: _PulseEffect | None = None  # the mean of both pulses'
    first: _PulseEffect | None = None  # of the positive pulse
    holds_everywhere: bool = False  # it is known to be the same at the other levels


def pulse_obstacle(parameterisation: Parameterisation, horizon: int) -> str | None:
    """Return why no pulse test can be made, as far as can be told without playing."""
    if any(np.dtype(leaf.space["dtype"]).kind != "f" for leaf in Flat(parameterisation.spaces.action).leaves):
        return "the actions are whole numbers or choices, and such a law has no margins."
    fewest = (FEWEST_STEPS + _EARLIEST_PULSE) * parameterisation.hold
    return f"an episode of fewer than {fewest} steps is too short." if horizon < fewest else None


class PulseTest:
    """Pulses one policy's episode, the `baseline`. `play` gives that episode again with a pulse.

    A step here is one of the controller's own samples, which may be several of the environment's.
    """

    def __init__(
        self,
        parameterisation: Parameterisation,
        baseline: Trace,
        play: Callable[[Pulse], Trace],
        dt: float | None,
        metadata: Mapping[str, Any],
    ) -> None:
        hold = parameterisation.hold
        self.baseline = baseline = _at_samples(baseline, hold)
        self._play = lambda pulse: _at_samples(play(_held(pulse, hold)), hold)
        self._dt = dt and dt * hold
        seen, done = map(Flat, parameterisation.spaces)
        self._seen_names = seen.names("observation", metadata.get("observation_names", []))
        self._action_names = done.names("action", metadata.get("action_names", []))
        low, high = parameterisation.action_limits()
        is_rounded = any(leaf.space["dtype"] in ("float16", "float32") for leaf in [*seen.leaves, *done.leaves])
        usual = usual_sizes(baseline.actions)
        self._sizes = np.minimum(
            (_PULSE_SIZE_IN_FLOAT32 if is_rounded else _PULSE_SIZE) * usual, _PULSE_SIZE * (high - low)
        )
        clearance = _CLEARANCE * self._sizes
        self._is_limited = _is_limited(baseline, low + clearance, high - clearance)
        first, self._end = max(_free_stretches(self._is_limited), key=lambda each: each[1] - each[0])
        self._earliest = max(first, _EARLIEST_PULSE)
        if self._end - self._earliest < FEWEST_STEPS:
            raise NotKnown(
                "the actuator is saturated, or the law is on-off, for most of the episode, which hides a pulse."
                if self._is_limited.any()
                else "the episode ends too early."
            )
        # By then the loop is near its operating point, and most of the time is still left.
        self._usual = max(self._earliest, min(first + (self._end - first) // 4, self._end - FEWEST_STEPS))

    def other_levels(self) -> list[Level]:
        """Return the episode's levels, but for the one that this test pulses."""
        levels = levels_of(self.baseline, FEWEST_STEPS)
        return [each for each in levels if not each.first <= self._usual < (each.first + 3 * each.end) // 4]

    def at(self, level: Level) -> PulseTest | None:
        """Return the test of another level, or None if the loop is open there, with an actuator at its limit."""
        stretches = [
            each for each in _free_stretches(self._is_limited) if each[0] < level.end and each[1] > level.first
        ]
        for first, end in stretches:
            usual = max(first, level.first, _EARLIEST_PULSE)
            if min(end, level.end) - usual >= max(FEWEST_STEPS, (level.end - level.first) // 2):
                other = copy.copy(self)
                other._usual = usual + level.is_at_rest * (min(end, level.end) - usual - FEWEST_STEPS) // 4
                other._end = end
                other._earliest = max(first, _EARLIEST_PULSE, (2 * level.since + level.first) // 3)
                return other
        if len(stretches) > 2 and not level.is_at_rest:
            raise NotKnown("the actuator keeps swinging into its limit.")
        return None

    def when(self, step: int) -> str:
        """Return a step as the user counts time."""
        return f"time {step * self._dt:.4g}" if self._dt else f"step {step}"

    def plant_response(self) -> PlantResponse:
        """Pulse each action once, and return what the plant did."""
        differences = [
            self._pulsed(Pulse(self._usual, action, size)) for action, size in enumerate(self._sizes.tolist())
        ]
        steps = min(len(each.actions) for each in differences)
        actions, observations = (
            np.stack([each[:steps] for each in own], axis=2) for own in zip(*differences, strict=True)
        )
        return PlantResponse(actions, observations, self.baseline.observations[: self._usual + steps], self._sizes)

    def repeats_at(self, levels: Sequence[Level], action: int, response: Array) -> bool:
        """Return whether one episode, with opposite pulses here and at these levels, gives only copies of `response`.

        A linear plant's does, and then needs no test at each level.
        """
        try:
            ends = {each._usual: each._end for each in (self, *filter(None, map(self.at, levels)))}
            first, *again = sorted(ends)
            pulse = Pulse(first, action, -float(self._sizes[action]), again=tuple(again))
            found = self._pulsed(pulse, max(ends.values())).actions
        except NotKnown:
            return False
        for end in set(ends.values()):  # the actuator saturates between them
            own = sorted(step for step in ends if ends[step] == end)
            if not _are_copies(found[own[0] - first : end - first], response, [step - own[0] for step in own]):
                return False
        return True

    def measure(self, action: int, levels: Sequence[Level] = (), elsewhere: Measured | None = None) -> Measured:
        """Measure one action's loop, with the other loops closed.

        The result may show that it holds at the other `levels` too. `elsewhere` is what another level has given, which
        is returned if nothing here differs from it.
        """
        pulse = Pulse(self._usual, action, float(self._sizes[action]))
        known = elsewhere.first.actions if elsewhere and elsewhere.first else None
        if elsewhere and known is not None and not _has_mostly_answered(known[:, action], self._end - self._usual):
            return elsewhere  # the loop cannot have come to this level in so short a time
        first = self._pulsed(pulse)
        if elsewhere and known is not None and are_alike(first.actions, known):
            return elsewhere
        if unstable := self._instability(first, action):
            return Measured(unstable)
        if not has_died_away(_completed(first.actions, known)[:, action]) and self._earliest < self._usual:
            pulse = pulse._replace(step=self._earliest)
            first = self._pulsed(pulse)
            if unstable := self._instability(first, action):
                return Measured(unstable)
        may_be_linear = bool(levels) and pulse.step == self._usual and has_died_away(first.actions[:, action])
        is_linear = may_be_linear and self.repeats_at(levels, action, first.actions)
        opposite = first if is_linear else self._pulsed(pulse._replace(size=-pulse.size))
        steps = min(len(first.actions), len(opposite.actions))
        actions, observations = ((one[:steps] + other[:steps]) / 2 for one, other in zip(first, opposite, strict=True))
        error = (first.actions[:steps, action] - opposite.actions[:steps, action]) / 2
        if peak(error) > _OPPOSITE_PULSES_TOLERANCE * peak(actions[:, action]):
            raise NotKnown(
                "opposite pulses disagree, so the law or the plant is not smooth, or its noise does not repeat."
            )
        if not has_died_away(actions[:, action], error):
            actions = _completed(actions, known)
            if len(actions) == steps or not has_died_away(actions[:, action]):
                until = "the actuator saturates" if self._end < len(self.baseline.actions) else "the episode ends"
                raise TooSlow(
                    f"the response to a pulse has not died away when {until}, so the loop may be barely stable or "
                    "unstable. A longer episode would tell."
                )
        found = margins_of(actions[:, action], self._dt or 1.0, self._operating_point(pulse))
        if growing := growing_entry(first.observations):
            note = f"{self._seen_names[growing[0]]} keeps growing after a pulse."
            return Measured(replace(found, stable=None, note=note))
        return Measured(found, _PulseEffect(actions, observations), first, is_linear)

    def _instability(self, difference: _PulseEffect, action: int) -> Margins | None:
        """Return the verdict on a loop that is unstable. Raise NotKnown for one that has not answered at all."""
        if diverges(difference.actions[:, action]):
            return Margins(stable=False, note="the response to a small pulse keeps growing.")
        growing = growing_entry(difference.observations)
        if growing and growing[1] and has_died_away(difference.actions[:, action]):
            return Margins(stable=False, note=f"{self._seen_names[growing[0]]} grows unchecked after a small pulse.")
        if not difference.actions[1:].any():
            raise NotKnown("the law does not answer a small pulse, as with no feedback, a dead band or an on-off law.")
        return None

    def _pulsed(self, pulse: Pulse, end: int | None = None) -> _PulseEffect:
        baseline = self.baseline
        pulsed = self._play(pulse)
        if not np.array_equal(pulsed.observations[: pulse.step + 1], baseline.observations[: pulse.step + 1]):
            raise NotKnown(UNREPEATED)
        span = slice(pulse.step, min(end or self._end, len(pulsed.actions)))
        if span.stop - span.start < FEWEST_STEPS:
            raise NotKnown("a small pulse ends the episode.")
        actions = pulsed.actions[span] - baseline.actions[span]
        observations = pulsed.observations[span] - baseline.observations[span]
        size = actions[0, pulse.action]  # as the action's type has rounded it
        if not size or not observations.any():
            raise NotKnown(
                "a small pulse has no effect on the observation. The plant may saturate or stick, the sensor may be "
                "coarse, or the dead time longer than the episode."
            )
        return _PulseEffect(actions / size, observations / size)

    def _operating_point(self, pulse: Pulse) -> str:
        values = {self._action_names[pulse.action]: self.baseline.actions[pulse.step, pulse.action]}
        values |= zip(self._seen_names[:_MOST_NAMED_ENTRIES], self.baseline.observations[pulse.step], strict=False)
        point = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
        return f"measured at {self.when(pulse.step)}, where {point}."


def are_alike(one: Array, other: Array) -> bool:
    """Return whether two responses of the actions are the same, for as long as both last."""
    steps = min(len(one), len(other))
    return peak(one[:steps] - other[:steps]) <= _SAME_RESPONSE * peak(other)


def _are_copies(found: Array, response: Array, steps: Sequence[int]) -> bool:
    """Return whether `found` is the sum of `response` from each of these steps on."""
    left = found.copy()
    for step in steps:
        copied = left[step:][: len(response)]
        copied -= response[: len(copied)]
    tolerance = _SAME_RESPONSE * peak(response)
    # The first copy may go on where `response` ends, by no more than the end of that.
    beyond = left[len(response) :]
    is_only_a_tail = not len(beyond) or peak(beyond) <= tolerance + peak(response[-len(beyond) :])
    return len(left) >= FEWEST_STEPS and is_only_a_tail and peak(left[: len(response)]) <= tolerance


def _has_mostly_answered(response: Array, steps: int) -> bool:
    answer = np.abs(response[1:])
    return bool(answer[:steps].sum() > answer.sum() / 2)


def _completed(response: Array, longer: Array | None) -> Array:
    """Return a response that the episode has cut short with the tail of a longer one, if they have come together."""
    if longer is None or len(longer) <= len(response):
        return response
    last_quarter = slice(3 * len(response) // 4, len(response))
    if peak(response[last_quarter] - longer[last_quarter]) > _SAME_TAIL * peak(response):
        return response
    return np.concatenate([response, longer[len(response) :]])


def _held(pulse: Pulse, hold: int) -> Pulse:
    return pulse._replace(step=pulse.step * hold, length=hold, again=tuple(step * hold for step in pulse.again))


def _at_samples(trace: Trace, hold: int) -> Trace:
    steps = len(trace.actions) // hold * hold
    return Trace(trace.observations[: steps + 1 : hold], trace.actions[:steps:hold])


def _is_limited(trace: Trace, low: Array, high: Array) -> Mask:
    """Return the steps at which an action is at a limit."""
    actions = trace.actions
    observations = trace.observations[:-1]
    is_limited = np.asarray(((actions < low) | (actions > high)).any(axis=1))
    # A limit inside the law shows as an action that stays at its extreme while the observation moves.
    is_extreme = (actions == actions.max(axis=0)) | (actions == actions.min(axis=0))
    moves = ~np.isclose(
        observations[1:], observations[:-1], rtol=1e-5, atol=1e-5 * np.abs(observations).mean(axis=0)
    ).all(axis=1)
    stays = is_extreme[1:] & (actions[1:] == actions[:-1]) & (np.ptp(actions, axis=0) > 0)
    is_limited[1:] |= stays.any(axis=1) & moves
    return is_limited


def _free_stretches(is_limited: Mask) -> list[tuple[int, int]]:
    """Return the first step and the end of each stretch in which no action is at a limit, or one that is empty."""
    edges = (np.flatnonzero([True, *is_limited, True]) - 1).tolist()
    return [(before + 1, end) for before, end in itertools.pairwise(edges) if end > before + 1] or [(0, 0)]
