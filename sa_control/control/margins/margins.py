"""A loop's margins, from the impulse response of its sensitivity S = 1/(1 + L)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array

FRAGILE = 2.0  # the largest Ms that the field calls robust
FROM_THE_MODEL = "These come from a model fitted to the recorded episodes, and are not measured."
_FIRST_ANSWER = 0.02  # of the largest answer to a pulse; the dead time lasts until there is that much
_LEAST_DELAY_SHARE = 0.2  # of the dead time, which is seldom known better; a PID with an Ms of 2 bears over twice that
_PADDING = 8  # times the response's length, so that a peak or a crossing lies close to a computed frequency
_FEWEST_FREQUENCIES = 2048  # likewise, for a short response
_PLOTTED_FREQUENCIES = 200  # of |S|; enough for a smooth curve
_LEAST_SENSITIVITY = 0.02  # below this |S|, the phase of L is lost in the error of a finite response


@dataclass(frozen=True)
class Margins:
    """How far a controller's loop is from instability. A margin is None if it is not known, and `note` says why.

    Attributes:
        stable: True, False, or None where it could not be told.
        max_sensitivity: Ms, the peak of 1/|1 + L|. Up to 2 is robust.
        gain_margin: the nearest factor on the loop's gain that makes it unstable. Below 1, less gain does.
        phase_margin: in degrees.
        delay_margin: the further dead time that makes it unstable, in the units of `dt`, or in steps without one.
        note: what they cover, such as the operating points, or what went wrong.
        loops: the margins of each action's loop, with the others closed, by (variant, action). Each of the other
            margins is the weakest of them.
        crossover: the frequency at which the phase margin is taken, in radians for each unit of time. None also where
            the loop's gain is never 1.
        lower_gain_margin: the factor below 1 on the loop's gain that makes it unstable, or 0.
        upper_gain_margin: likewise above 1, or infinite.
        disk_margin: for changes of gain and phase together, at all the actions at once: 1 / max μ(S − I/2).
        dead_time: the loop's own, to set the delay margin against.
        max_sensitivity_range: where Ms comes from a model, the range that should hold the true one.
    """

    stable: bool | None = None
    max_sensitivity: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None
    delay_margin: float | None = None
    note: str = ""
    loops: dict[tuple[str, str], Margins] = field(default_factory=dict, repr=False)
    crossover: float | None = None
    lower_gain_margin: float | None = None
    upper_gain_margin: float | None = None
    disk_margin: float | None = None
    dead_time: float | None = None
    max_sensitivity_range: tuple[float, float] | None = None
    _warnings: tuple[str, ...] = field(default=(), repr=False)  # of weaknesses that Ms does not show
    _curve: Array | None = field(default=None, repr=False, compare=False)  # rows of frequencies and of |S|

    def plain(self) -> dict[str, Any]:
        """Return them for JSON, in which an infinite margin is the text "inf"."""
        names = [each.name for each in fields(self) if each.repr]
        plain = {name: "inf" if getattr(self, name) == math.inf else getattr(self, name) for name in names}
        plain["warnings"] = list(self._warnings)
        loops = [
            {"variant": variant, "action": action, **each.plain()} for (variant, action), each in self.loops.items()
        ]
        return plain | {"loops": loops} if loops else plain

    def curves(self) -> list[dict[str, Any]]:
        """Return each loop's |S| against the frequency, where it is known."""
        known = {key: each._curve for key, each in self.loops.items() if each._curve is not None}
        return [
            {"variant": key[0], "action": key[1], "frequencies": curve[0], "sizes": curve[1]}
            for key, curve in known.items()
        ]


def spectrum(response: Array) -> Any:
    """Return the frequency response of an impulse response, evenly from zero to half the sampling frequency."""
    return np.fft.rfft(response, 2 ** math.ceil(math.log2(max(_FEWEST_FREQUENCIES, _PADDING * len(response)))), axis=0)


def peak(response: Array) -> float:
    """Return the largest gain of an impulse response at any frequency."""
    return float(np.abs(spectrum(response)).max())


def margins_of(response: Array, dt: float, note: str) -> Margins:
    """Return the margins of a stable loop, from the impulse response of its sensitivity, which has died away."""
    sensitivity = spectrum(response)
    frequencies = np.linspace(0, math.pi / dt, len(sensitivity))
    with np.errstate(divide="ignore", invalid="ignore"):
        loop = 1 / sensitivity - 1
        on_real_axis = np.concatenate([_where_zero(loop.imag, loop), loop[[0, -1]]]).real
        factors = -1 / on_real_axis[(on_real_axis < 0) & (on_real_axis > -1 / _LEAST_SENSITIVITY)]
        phases = np.angle(-_where_zero(np.abs(loop) - 1, loop))
        crossovers = _where_zero(np.abs(loop) - 1, frequencies)
        delay_margin = float((phases % (2 * math.pi) / crossovers).min(initial=math.inf))
    answer = np.abs(response[1:])
    dead_time = dt * int(np.argmax(answer > _FIRST_ANSWER * answer.max()))
    shown = np.geomspace(1, len(sensitivity) - 1, _PLOTTED_FREQUENCIES).astype(int)
    shown = np.unique([*shown, max(1, np.abs(sensitivity).argmax())])
    return Margins(
        stable=True,
        max_sensitivity=float(np.abs(sensitivity).max()),
        gain_margin=min(factors.tolist(), key=_distance_from_1, default=math.inf),
        phase_margin=math.degrees(np.abs(phases).min(initial=math.inf)),
        delay_margin=delay_margin,
        note=note,
        crossover=float(crossovers[np.abs(phases).argmin()]) if phases.size else None,
        lower_gain_margin=float(factors[factors < 1].max(initial=0.0)),
        upper_gain_margin=float(factors[factors >= 1].min(initial=math.inf)),
        disk_margin=float(1 / np.abs(sensitivity - 0.5).max()),
        dead_time=dead_time,
        _warnings=_about_delay(delay_margin, dead_time),
        _curve=np.array([frequencies[shown], np.abs(sensitivity[shown])]),
    )


def _about_delay(margin: float, dead_time: float) -> tuple[str, ...]:
    if margin >= _LEAST_DELAY_SHARE * dead_time:
        return ()
    return (
        f"The loop is fragile in its dead time: {margin:.3g} more than its {dead_time:.3g} makes it unstable, which Ms "
        "does not show. Tune with variants whose dead times span what the plant may have.",
    )


def worst_of(several: Sequence[Margins]) -> Margins:
    """Return the weakest of each margin, with the note and the curve of the worst Ms. Each is known only if all are."""

    def worst(name: str, badness: Any) -> float | None:
        values: Sequence[Any] = [getattr(each, name) for each in several]
        return None if None in values else max(values, key=badness)

    of_phase = min(several, key=lambda each: each.phase_margin or 0)
    of_delay = min(several, key=lambda each: each.delay_margin or 0)
    return replace(
        max(several, key=_badness),
        max_sensitivity=worst("max_sensitivity", lambda value: value),
        gain_margin=worst("gain_margin", lambda value: -_distance_from_1(value)),
        phase_margin=of_phase.phase_margin,
        crossover=of_phase.crossover,
        delay_margin=of_delay.delay_margin,
        dead_time=of_delay.dead_time,
        lower_gain_margin=worst("lower_gain_margin", lambda value: value),
        upper_gain_margin=worst("upper_gain_margin", lambda value: -value),
        disk_margin=worst("disk_margin", lambda value: -value),
        _warnings=next((each._warnings for each in [of_delay, *several] if each._warnings), ()),
    )


def weakest(loops: dict[tuple[str, str], Margins]) -> Margins:
    """Return the margins of a controller from those of its loops, by (variant, action)."""
    key = max(loops, key=lambda key: _badness(loops[key]))
    variant, action = (len(set(names)) > 1 for names in zip(*loops, strict=True))
    where = [*([f"variant {key[0]}"] if variant else []), *([f"loop of {key[1]}"] if action else [])]
    note = f"For the {', '.join(where)}: {loops[key].note}" if where else loops[key].note
    return replace(worst_of(list(loops.values())), note=note[:1].upper() + note[1:], loops=loops, _curve=None)


def _badness(margins: Margins) -> tuple[bool, bool, float]:
    return margins.stable is False, not margins.stable, margins.max_sensitivity or 0


def warnings_about(margins: Margins | None) -> list[str]:
    """Return the warning that an unstable or a fragile loop calls for."""
    if margins is None:
        return []
    if margins.stable is False:
        return [f"The loop is UNSTABLE, so do not use these gains. {margins.note}"]
    highest = max((each.max_sensitivity or 0.0 for each in margins.loops.values()), default=0.0)
    if highest <= FRAGILE:
        return list(margins._warnings)
    return [
        f"The loop is fragile: its sensitivity peak Ms is {rounded_up(highest)}, above the usual {FRAGILE:g}, so a "
        "small change in the plant can make it ring or go unstable. Tune with a limit, such as max_sensitivity=1.6.",
        *margins._warnings,
    ]


def rounded_up(peak: float) -> str:
    """Return Ms with two decimals, so that one just above a limit does not read as equal to it."""
    return f"{math.ceil(100 * peak) / 100:.2f}"


def _distance_from_1(factor: float) -> float:
    return abs(math.log(factor))


def _where_zero(function: Array, values: Any) -> Any:
    """Return the values at each change of the function's sign, interpolated."""
    before = np.flatnonzero(function[:-1] * function[1:] < 0)
    before = before[np.isfinite(function[before])]
    share = function[before] / (function[before] - function[before + 1])
    return values[before] + share * (values[before + 1] - values[before])
