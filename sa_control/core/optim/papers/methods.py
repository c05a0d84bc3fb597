"""The named methods: each is a choice of directions and estimator, with the settings its paper published."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sa_control.core.common.seeds import Stream
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers import curvature, directions
from sa_control.core.optim.papers.directions import Directions
from sa_control.core.optim.papers.estimators import (
    Estimator,
    FourPoint,
    GradientDifference,
    NoisyGradient,
    OneSided,
    TwoSided,
)
from sa_control.core.optim.papers.lexicographic import Lexicographic


class Parts(NamedTuple):
    """What a method is built for: `size` coordinates at a time."""

    size: int
    stream: Stream
    options: Options
    root: bool


def _gains(a: float, offset: float, alpha: float, delta: float, gamma: float = 0.101) -> dict[str, Any]:
    return {"step_size": a, "step_offset": offset, "step_decay": alpha, "probe_size": delta, "probe_decay": gamma}


KW_TWO = _gains(1, 1_000, 0.602, 1.15)
KW_ONE = _gains(1, 100_000, 0.602, 1.15)
KW_ONE_FOURTH_ORDER = _gains(1, 10_000, 0.602, 0.115)
RDSA_FIRST = _gains(1, 50, 1, 1.9)
RDSA_SECOND = {**_gains(10, 0, 0.6, 3.8, 1 / 6), "prior_hessian": 500}
DP_SECOND = _gains(1, 0, 0.6, 3.8)


@dataclass(frozen=True)
class Method:
    """One row of the table of methods."""

    name: str
    directions: Callable[[Parts], Directions]
    estimator: Callable[[Directions, Parts], Estimator]
    cost: str
    paper: Mapping[str, Any]
    advice: str
    aliases: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()  # options that only some methods have
    twin: str | None = None  # a Newton method's first-order form

    @property
    def order(self) -> int:
        """Return 2 for a Newton method, and else 1."""
        return 2 if self.twin else 1


def _bernoulli(parts: Parts) -> Directions:
    return directions.bernoulli(parts.size, parts.stream)


def _sphere(parts: Parts) -> Directions:
    return directions.sphere(parts.size, parts.stream)


def _uniform(parts: Parts) -> Directions:
    return directions.uniform(parts.size, parts.stream, parts.options.eta or 1.0)


def _asymmetric(epsilon: float) -> Callable[[Parts], Directions]:
    return lambda parts: directions.asymmetric_bernoulli(parts.size, parts.stream, parts.options.epsilon or epsilon)


def _circulant(parts: Parts) -> Directions:
    return directions.Circulant(parts.size)


def _lexicographic(parts: Parts) -> Directions:
    return Lexicographic(parts.size, parts.options.cycle)


def _permutation(parts: Parts) -> Directions:
    return directions.Axes(parts.size, permuted=True)


def _one(rows: Directions, parts: Parts) -> Estimator:
    return OneSided(rows)


def _two(rows: Directions, parts: Parts) -> Estimator:
    return TwoSided(rows)


def _moments(rows: Directions, parts: Parts) -> Estimator:
    if parts.options.printed_hessian:
        return TwoSided(rows, curvature.as_printed)
    return TwoSided(rows, curvature.diagonal_from_moments if parts.options.jacobi else curvature.from_moments)


_OWN = ("directions",)

# fmt: off
METHODS = {method.name: method for method in (
    Method("1spsa", _bernoulli, _two, "2", RDSA_FIRST,
           "The classic: many parameters, cheap measurements", ("spsa", "1spsa-2r", "rdkw-2r"), _OWN),
    Method("1spsa-1r", _bernoulli, _one, "1", KW_ONE,
           "The system drifts too fast to measure twice", ("rdkw-1r",), _OWN),
    Method("1rdsa-1r", _sphere, _one, "1", KW_ONE,
           "A baseline for the one-measurement cycles", (), _OWN),
    Method("1spsa-2h", lambda p: directions.Hadamard(p.size, skip_first=False), _two, "2", KW_TWO,
           "SPSA without the scatter of random signs", ("rdkw-2h",), _OWN),
    Method("1spsa-1h", lambda p: directions.Hadamard(p.size, skip_first=True), _one, "1", KW_ONE,
           "One measurement, with ±1 probes", ("rdkw-1h",), _OWN),
    Method("1rdsa-2c", _circulant, _two, "2", KW_TWO,
           "The shortest cycle; first choice at two measurements", ("dspkw-2c",), _OWN),
    Method("1rdsa-1c", _circulant, _one, "1", KW_ONE,
           "First choice at one measurement", ("dspkw-1c",), _OWN),
    Method("1rdsa-unif", _uniform, _two, "2", RDSA_FIRST,
           "A random baseline with bounded probes", (), ("eta",)),
    Method("1rdsa-asymber", _asymmetric(1e-4), _two, "2", RDSA_FIRST,
           "Nearly SPSA; the twin of 2rdsa-asymber", (), ("epsilon",)),
    Method("1rdsa-gauss", lambda p: directions.gaussian(p.size, p.stream), _two, "2", RDSA_FIRST,
           "Gaussian smoothing, as in evolution strategies", ("sf",), _OWN),
    Method("1rdsa-sphere", _sphere, _two, "2", KW_TWO,
           "Random probes of one length", ("1rdsa-2r",), _OWN),
    Method("1rdsa-lex-dp", _lexicographic, _two, "2·3^N", RDSA_FIRST,
           "To study the lexicographic cycle", (), ("cycle",)),
    Method("1rdsa-perm-dp", _permutation, _two, "2N", RDSA_FIRST,
           "A whole gradient in each update"),
    Method("1rdsa-kw-dp", lambda p: directions.Axes(p.size, permuted=False), _two, "2N", RDSA_FIRST,
           "Plain central differences", ("kw", "fdsa")),
    Method("2spsa", lambda p: directions.bernoulli(p.size, p.stream, vectors=2),
           lambda rows, p: FourPoint(rows, p.options.second_probe_size or 1.0, bool(p.options.jacobi)),
           "4", RDSA_SECOND, "The classic Newton form; needs a long run", (), ("jacobi", "second_probe_size"), "1spsa"),
    Method("2rdsa-unif", _uniform, _moments, "3", RDSA_SECOND,
           "As 2spsa, one measurement cheaper", (), ("jacobi", "eta"), "1rdsa-unif"),
    Method("2rdsa-asymber", _asymmetric(1.0), _moments, "3", RDSA_SECOND,
           "As 2spsa, one measurement cheaper", (), ("jacobi", "epsilon"), "1rdsa-asymber"),
    Method("2rdsa-lex-dp", _lexicographic, _moments, "2·3^N+1", DP_SECOND,
           "A well-averaged full Hessian of a few parameters", (), ("jacobi", "cycle", "printed_hessian"),
           "1rdsa-lex-dp"),
    Method("2rdsa-perm-dp", _permutation, lambda rows, p: TwoSided(rows, curvature.from_axes), "2N+1", DP_SECOND,
           "Parameters of different scales, weakly coupled", twin="1rdsa-perm-dp"),
    Method("2rdsa-perm2-dp", lambda p: directions.TwoPermutations(p.size),
           lambda rows, p: TwoSided(rows, curvature.from_two_permutations), "4N+1", DP_SECOND,
           "A full Hessian, built up over N/2 updates", twin="1rdsa-perm-dp"),
    Method("2rdsa-simplex-dp", lambda p: directions.SimplexEdges(p.size),
           lambda rows, p: TwoSided(rows, curvature.from_simplex_edges), "N(N+1)+1", DP_SECOND,
           "The cheapest exact Hessian: smooth, strongly coupled", twin="1rdsa-perm-dp"),
    Method("1sg", _bernoulli, lambda rows, p: NoisyGradient(rows), "1 gradient", RDSA_FIRST,
           "You have noisy gradients (minimize only)"),
    Method("2sg", _bernoulli, lambda rows, p: GradientDifference(rows, not p.root, bool(p.options.jacobi)),
           "3 gradients", DP_SECOND, "Noisy gradients, or roots of a system (minimize only)", (), ("jacobi",), "1sg"),
)}
# fmt: on
