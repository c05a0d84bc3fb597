"""How far a model's margins can be trusted: the range of Ms, and the likely causes where it is wide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from sa_control.control.margins.margins import Margins, rounded_up
from sa_control.control.margins.prediction import UNSTABLE_PEAK
from sa_control.models.scrutiny import Cause

# By which 1/Ms, the loop's distance from instability, may be wrong in ways that no alternative model shows
_USUAL_ERROR = 0.04
_ERROR_WITH_A_CAUSE = 0.09


def with_doubt(margins: Margins, other_peaks: Sequence[float], causes: Sequence[Cause], dt: float | None) -> Margins:
    """Add the range of Ms, from that of the alternative models. A model that the episodes refute gives no margins."""
    said = [_in_words(each, dt) for each in causes]
    note = " ".join([margins.note, *said])
    if not (margins.stable and margins.max_sensitivity and other_peaks):
        return replace(margins, note=note)
    if any(each.kind == "misfit" for each in causes):
        return Margins(note=" ".join(said))
    if max(other_peaks) >= UNSTABLE_PEAK:
        return Margins(note=f"Some of the models that fit the episodes are unstable with these gains. {note}")
    distances = [1 / each for each in (*other_peaks, margins.max_sensitivity)]
    loops = len({action for _, action in margins.loops})  # each of which adds its own error, through the coupling
    error = (_ERROR_WITH_A_CAUSE if causes else _USUAL_ERROR) * math.sqrt(loops)
    if min(distances) <= error:
        return Margins(note=f"Some of the models that fit the episodes are all but unstable with these gains. {note}")
    low = max(1.0, math.floor(100 / (max(distances) + error)) / 100)
    high = rounded_up(1 / (min(distances) - error))
    note = " ".join([margins.note, f"The episodes allow an Ms of {low:.2f} to {high}.", *said])
    return replace(margins, note=note, max_sensitivity_range=(low, float(high)))


def _in_words(cause: Cause, dt: float | None) -> str:
    unit = "unit of time" if dt else "step"
    frequency = cause.size / (dt or 1)
    words = {
        "resonance": (
            f"The plant has a resonance near {frequency:.3g} radians per {unit}, so Ms is in doubt. A longer "
            "derivative_filter keeps the loop from exciting it."
        ),
        "curve": (
            f"The plant's gain changes with the level, by a factor of about {cause.size:.2g} in these episodes. The "
            "margins are for where the loop rests, and do not hold at other set points."
        ),
        "stiction": (
            f"The actuator seems to stick within about {cause.size:.2g} of its command. Under such stiction a loop "
            "hunts, whatever its gains. The margins are those of the loop without it."
        ),
        "hunting": (
            f"The loop hunts, with a period of about {cause.size * (dt or 1):.3g}. The likely cause is a sticky "
            "actuator (stiction), a disturbance that oscillates, or gains that are too high."
        ),
        "held reading": (
            f"The sensor holds its reading for about {cause.size:.0f} steps, which acts as more dead time. If you can, "
            "let a step last as long as the sensor's period."
        ),
        "misfit": (
            "The episodes refute the model, so it gives no margins: its errors still follow the actions. Look for a "
            "rate limit, a dead band, or a plant that changes."
        ),
    }
    return words[cause.kind]
