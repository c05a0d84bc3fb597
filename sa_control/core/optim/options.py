"""The settings of an optimiser. None means the method's own default."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sa_control.core.common.fields import (
    Checked,
    Parser,
    choice,
    count,
    exponent,
    fraction,
    non_negative,
    numbers,
    parsed,
    positive,
    setting,
    switch,
)

GAINS = "gains"
DIRECTIONS = "directions"
NEWTON = "Newton methods"
SAFEGUARDS = "safeguards"
AUTO = "what auto adapts"
Gain = float | Callable[[int], float]  # a number, or a function of the update k, which counts from 1
_GAINS = {"probe_size": positive, "step_size": non_negative}


def _gain(name: str) -> Parser:
    return lambda value: value if callable(value) else _GAINS[name](value)


def _as_number(value: Any) -> Any:
    """Return a scalar of numpy or torch as Python's own."""
    return value.tolist() if hasattr(value, "tolist") else value


def gain_at(k: int, name: str, gain: Gain) -> float:
    """Return the number, or the function's value in update k, checked."""
    return parsed(f"{name}({k})", _as_number(gain(k)), _GAINS[name]) if callable(gain) else gain


@dataclass(frozen=True)
class Options(Checked):
    """What can be chosen about a search. Each field parses and checks its own value."""

    probe_size: Gain | None = setting(_gain("probe_size"), GAINS, "δ at the start: a probe is at θ ± δ·d")
    probe_decay: float | None = setting(exponent, GAINS, "γ in δ/k^γ (default 0.101)")
    trust_radius: float | None = setting(positive, GAINS, "length of the default rule's first step")
    step_size: Gain | None = setting(
        _gain("step_size"), GAINS, "a in a/(k+A)^α; replaces the default rule by fixed gains"
    )
    step_offset: float | None = setting(non_negative, GAINS, "A (default a tenth of the updates if known, else 0)")
    step_decay: float | None = setting(exponent, GAINS, "α (default 0.602)")
    preset: str | None = setting(
        choice("paper"), GAINS, "the paper's own cycle, fixed gains and independent noise", metavar="paper"
    )

    paired: bool | None = setting(switch, DIRECTIONS, "the probes of one comparison share a seed (default on)")
    repeats: int | None = setting(count, DIRECTIONS, "estimates averaged in each update", metavar="N")
    block: int | None = setting(count, DIRECTIONS, "coordinates probed in each update", metavar="N")
    cycle: str | None = setting(
        choice("full", "distinct", "array"), DIRECTIONS, "lexicographic rows: full, distinct or array", metavar="FORM"
    )
    directions: Any = setting(numbers, DIRECTIONS, "your own P×N cycle, one row per update", metavar="JSON")
    eta: float | None = setting(positive, DIRECTIONS, "half-width of the uniform directions (default 1)")
    epsilon: float | None = setting(positive, DIRECTIONS, "asymmetry of the asymmetric Bernoulli directions")

    warmup: float | None = setting(
        non_negative, NEWTON, "measurements first spent on the first-order twin; below 1, a share of the budget"
    )
    prior_hessian: Any = setting(numbers, NEWTON, "where the average starts: a matrix, or a multiple of I")
    hessian_map: str | None = setting(
        choice("sqrt", "shift", "diagonal"), NEWTON, "positive definite map: sqrt, shift or diagonal", metavar="MAP"
    )
    hessian_floor: float | None = setting(positive, NEWTON, "ε of that map")
    hessian_weight: float | None = setting(fraction, NEWTON, "b0 in b0/k^r, in place of the mean (default 1)")
    hessian_decay: float | None = setting(exponent, NEWTON, "r in b0/k^r (default 0.6)")
    feedback: bool | None = setting(switch, NEWTON, "subtract the error that the directions cause")
    jacobi: bool | None = setting(switch, NEWTON, "estimate only the Hessian's diagonal")
    printed_hessian: bool | None = setting(switch, NEWTON, "2rdsa-lex-dp with the paper's mistaken formula")
    second_probe_size: float | None = setting(positive, NEWTON, "2spsa's second δ, as a multiple of the first")

    max_move: float | None = setting(positive, SAFEGUARDS, "block a step longer than this")
    max_worsening: float | None = setting(
        non_negative, SAFEGUARDS, "measure before and after each step, and block one that loses more than this"
    )
    average_iterates: int | None = setting(count, SAFEGUARDS, "answer with the mean of the last N", metavar="N")

    adapt_probe: bool | None = setting(switch, AUTO, "adapt the probe size (default on)")
    directions_per_update: int | None = setting(count, AUTO, "fix the number of probe pairs", metavar="N")
    restarts: bool | None = setting(switch, AUTO, "restart after a stall (default on)")
    top_directions: int | None = setting(
        count, DIRECTIONS, "the best ones, by which ars steps (default half)", metavar="N"
    )

    @property
    def has_fixed_gains(self) -> bool:
        """Return whether the user has said how long the steps are. A step of 0 counts."""
        return self.step_size is not None or self.preset is not None

    @property
    def first_probe_size(self) -> float | None:
        """Return δ in the first update, if the user has given it."""
        return None if self.probe_size is None else gain_at(1, "probe_size", self.probe_size)
