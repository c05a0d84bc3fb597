"""The experiment: an episode is played again on its seed, with a small pulse added to one action at one step.

Noise, set points and loads cancel in the difference. That of the actions, over the pulse's size, is the impulse
response of the sensitivity S at the plant's input.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sa_control.control.margins.decay import diverges, growing_entry, has_died_away
from sa_control.control.margins.margins import Margins, margins_of, peak
from sa_control.control.margins.prediction import PlantResponse
from sa_control.core.common.arrays import Array, usual_sizes
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Parameterisation, Trace
from sa_control.core.rollout.episodes import Pulse

MOST_PULSES = 3  # for each loop: one, another of the opposite sign, and an earlier one if the first has not died away
FEWEST_STEPS = 12  # of a response, for its quarters to be compared
_PULSE_SIZE = 0.01  # of the mean action; small, so that a curved plant answers as at its operating point
_PULSE_SIZE_IN_FLOAT32 = 0.1  # larger, so that rounding and a solver's errors do not drown it
_CLEARANCE = 2.0  # pulse sizes, that an action must keep from its limits so that neither pulse is clipped
_EARLIEST_PULSE = 2  # step; those before it show that the seed repeats
_OPPOSITE_PULSES_TOLERANCE = 0.03  # of Ms; responses that differ by more are no linear loop's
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


def pulse_obstacle(parameterisation: Parameterisation, horizon: int) -> str | None:
    """Return why no pulse test can be made, as far as can be told without playing."""
    if any(np.dtype(leaf.space["dtype"]).kind != "f" for leaf in Flat(parameterisation.spaces.action).leaves):
        return "the actions are whole numbers or choices, and such a law has no margins."
    return (
        f"an episode of fewer than {FEWEST_STEPS + _EARLIEST_PULSE} steps is too short."
        if horizon < FEWEST_STEPS + _EARLIEST_PULSE
        else None
    )


class PulseTest:
    """Pulses one policy's episode, the `baseline`. `play` gives that episode again with a pulse."""

    def __init__(
        self,
        parameterisation: Parameterisation,
        baseline: Trace,
        play: Callable[[Pulse], Trace],
        dt: float | None,
        metadata: Mapping[str, Any],
    ) -> None:
        self._baseline = baseline
        self._play = play
        self._dt = dt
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
        first, self._end = _longest_free_stretch(self._baseline, low + clearance, high - clearance)
        self._earliest = max(first, _EARLIEST_PULSE)
        self._is_hemmed_in = self._end - first < len(self._baseline.actions)
        if self._end - self._earliest < FEWEST_STEPS:
            raise NotKnown(
                "the actuator is saturated, or the law is on-off, for most of the episode, which hides a pulse."
                if self._is_hemmed_in
                else "the episode ends too early."
            )
        # By then the loop is near its operating point, and most of the time is still left.
        self._usual = max(self._earliest, min(first + (self._end - first) // 4, self._end - FEWEST_STEPS))

    def plant_response(self) -> PlantResponse:
        """Pulse each action once, and return what the plant did."""
        differences = [
            self._pulsed(Pulse(self._usual, action, size)) for action, size in enumerate(self._sizes.tolist())
        ]
        steps = min(len(each.actions) for each in differences)
        actions, observations = (
            np.stack([each[:steps] for each in own], axis=2) for own in zip(*differences, strict=True)
        )
        return PlantResponse(actions, observations, self._baseline.observations[: self._usual + steps], self._sizes)

    def margins(self, action: int) -> Margins:
        """Return the margins of one action's loop, with the other loops closed."""
        pulse = Pulse(self._usual, action, float(self._sizes[action]))
        first = self._pulsed(pulse)
        if unstable := self._instability(first, action):
            return unstable
        if not has_died_away(first.actions[:, action]) and self._earliest < self._usual:
            pulse = pulse._replace(step=self._earliest)
            first = self._pulsed(pulse)
            if unstable := self._instability(first, action):
                return unstable
        opposite = self._pulsed(pulse._replace(size=-pulse.size))
        steps = min(len(first.actions), len(opposite.actions))
        one, other = first.actions[:steps, action], opposite.actions[:steps, action]
        response = (one + other) / 2
        error = (one - other) / 2
        if peak(error) > _OPPOSITE_PULSES_TOLERANCE * peak(response):
            raise NotKnown(
                "opposite pulses disagree, so the law or the plant is not smooth, or its noise does not repeat."
            )
        if not has_died_away(response, error):
            until = "the actuator saturates" if self._end < len(self._baseline.actions) else "the episode ends"
            raise TooSlow(
                f"the response to a pulse has not died away when {until}, so the loop may be barely stable or "
                "unstable. A longer episode would tell."
            )
        found = margins_of(response, self._dt or 1.0, self._operating_point(pulse))
        if growing := growing_entry(first.observations):
            return replace(found, stable=None, note=f"{self._seen_names[growing[0]]} keeps growing after a pulse.")
        return found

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

    def _pulsed(self, pulse: Pulse) -> _PulseEffect:
        baseline = self._baseline
        pulsed = self._play(pulse)
        if not np.array_equal(pulsed.observations[: pulse.step + 1], baseline.observations[: pulse.step + 1]):
            raise NotKnown(UNREPEATED)
        span = slice(pulse.step, min(self._end, len(pulsed.actions)))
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
        values = {self._action_names[pulse.action]: self._baseline.actions[pulse.step, pulse.action]}
        values |= zip(self._seen_names[:_MOST_NAMED_ENTRIES], self._baseline.observations[pulse.step], strict=False)
        when = f"time {pulse.step * self._dt:.4g}" if self._dt else f"step {pulse.step}"
        point = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
        return f"measured at {when}, where {point}. A nonlinear plant has other margins at other operating points."


def _longest_free_stretch(trace: Trace, low: Array, high: Array) -> tuple[int, int]:
    """Return the first step and the end of the longest stretch in which no action is at a limit."""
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
    edges = np.flatnonzero([True, *is_limited, True]) - 1
    longest = int(np.diff(edges).argmax())
    return int(edges[longest]) + 1, int(edges[longest + 1])
