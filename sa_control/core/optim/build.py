"""From a name and options to a search, refusing what does not apply or cannot be afforded."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sa_control.core.common.arrays import ceiling_division
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label
from sa_control.core.common.limits import MAX_DENSE_HESSIAN, MAX_PARAMETERS, MAX_PROBE_VALUES
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.optim.advice import MOST_AVERAGED
from sa_control.core.optim.mean.search import TrueToMean
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.directions import UserCycle
from sa_control.core.optim.papers.estimators import Estimator
from sa_control.core.optim.papers.gains import FixedGains, StepRule
from sa_control.core.optim.papers.methods import METHODS, Method, Parts
from sa_control.core.optim.papers.probes import Blocks
from sa_control.core.optim.papers.recursion import Recursion
from sa_control.core.optim.papers.warmup import WarmedUp
from sa_control.core.optim.safeguards.default_rule import DefaultRule
from sa_control.core.optim.search import Problem, Search, check_probe_count
from sa_control.core.optim.searches import COMMON_OPTIONS, Algo, is_ours, kind_of, name_of, takes_gradients
from sa_control.core.optim.weights.patterns import NewtonInSubspace
from sa_control.core.optim.weights.search import WeightSearch

_PAPERS = ("probe_decay", "trust_radius", "step_size", "step_offset", "step_decay", "preset", "repeats", "block")
_SET_BY_A_FUNCTION = {"step_size": {"step_offset", "step_decay"}, "probe_size": {"probe_decay"}}
_BLOCKING = ("max_move", "max_worsening")
_NEWTON = ("warmup", "prior_hessian", "hessian_map", "hessian_floor", "hessian_weight", "hessian_decay", "feedback")
_ESTIMATOR = ("jacobi", "eta", "epsilon", "second_probe_size")
_SUBSPACE_PROBES = 17  # Lex-DP's cycle in three directions, and the centre
_WIDEST_SUBSPACE = 6  # directions; no method's cycle in more fits those probes
_LONGEST_DEFAULT_LEXICOGRAPHIC = 2 * 243 + 1  # measurements: the orthogonal array for up to 11 coordinates
BUDGET_PER_COORDINATE = 200  # measurements of a function, unless the user says; as in the papers' tables
_MOST_FOR_2SG = 50  # coordinates, beyond which its Hessian takes too long to settle
_PAPERS_WARMUP = 0.2  # of the budget, in RDSA's and DP's experiments
_SMALL_BLOCK = 4  # coordinates; smaller blocks lose more of a valley than their further sweeps gain
_SMALLEST_CYCLE = 4  # measurements; blocks cannot make such an update cheaper
_DEFAULT_PROBE_VALUES = MAX_PROBE_VALUES / 10  # an update that nobody asked to be large stays well under the limit


def build(algo: Algo, problem: Problem, options: Options) -> Search:
    """Build the search that a canonical `algo` stands for, or raise a UsageError that says why there can be none."""
    search = _named(algo, problem, options)
    steps_by_raw_values = options.has_fixed_gains or takes_gradients(algo)
    blocks_steps = options.max_worsening is not None  # which would refuse most of the raw search's
    is_watched = is_ours(algo) and problem.may_be_skewed and not (steps_by_raw_values or blocks_steps)
    return TrueToMean(search) if is_watched else search


def _named(algo: Algo, problem: Problem, options: Options) -> Search:
    name = name_of(algo)
    size = len(problem.start)
    if size > MAX_PARAMETERS:
        raise UsageError(f"{size:,} parameters are more than the limit of {MAX_PARAMETERS:,}. Tune fewer.")
    check_probe_count(name, options.average_iterates or 1, size, "Lower average_iterates.")
    if kind := kind_of(algo):
        _refuse_others(name, options, kind.options, "Name a method with algo." if name == "auto" else "")
        if callable(options.probe_size) and not kind.takes_functions:
            raise UsageError(f"{name} adapts its own probes, so probe_size must be a number. Or name another method.")
        return kind.make(problem, options)
    method = METHODS[name]
    _check(method, options, size)
    if (
        problem.is_network
        and method.twin
        and size > MOST_AVERAGED
        and options.given().keys() <= {*COMMON_OPTIONS, *_ESTIMATOR}
    ):
        return WeightSearch(problem, options, _in_subspace(method, problem, options))
    search = _recursion(method, problem, options, Purpose.DIRECTIONS)
    warmup = _PAPERS_WARMUP if options.warmup is None and options.preset and problem.budget else options.warmup
    if not (method.twin and warmup):
        return search
    if warmup < 1 and not problem.budget:
        raise UsageError("A warmup below 1 is a share of the budget. Give a budget, or a number of measurements.")
    allowance = round(warmup * (problem.budget or 0) if warmup < 1 else warmup)
    if problem.budget and allowance >= problem.budget:
        raise UsageError(f"A warmup of {allowance:,} measurements leaves nothing of the budget. Lower it.")
    kept = ("preset", "paired", "repeats", "block", "cycle", "eta", "trust_radius", *_BLOCKING)
    twin_options = Options.of({name: getattr(options, name) for name in kept})
    twin = _recursion(METHODS[method.twin], replace(problem, budget=None), twin_options, Purpose.WARMUP_DIRECTIONS)
    return WarmedUp(twin, search, allowance)


def for_gradients(size: int) -> str:
    """Return what `auto` means where noisy gradients are measured."""
    return "2sg" if size <= _MOST_FOR_2SG else "1sg"


def _refuse_others(name: str, options: Options, accepted: Iterable[str], remedy: str = "") -> None:
    for option in sorted(options.given().keys() - set(accepted)):
        raise UsageError(f"{label(option)} does not apply to {name}. {remedy or 'Leave it out or change algo.'}")


def _check(method: Method, options: Options, size: int) -> None:
    accepted = {*COMMON_OPTIONS, *_PAPERS, *_BLOCKING, *method.takes, *(_NEWTON if method.twin else ())}
    if takes_gradients(method.name):
        accepted -= {"block", "max_worsening", *(() if method.twin else ("probe_size", "probe_decay"))}
    _refuse_others(method.name, options, accepted)
    for gain, others in _SET_BY_A_FUNCTION.items():
        if callable(getattr(options, gain)):
            _refuse_others(f"a {gain} that is a function of k", options, accepted - others, "Put it into the function.")
    if callable(options.probe_size) and not options.has_fixed_gains:
        raise UsageError("The default step rule adapts the probes too. Give step_size, or a number as probe_size.")
    if options.has_fixed_gains:
        _refuse_others("fixed gains", options, accepted - {"trust_radius"}, "Leave out one or the other.")
    else:
        _refuse_others("the default step rule", options, accepted - {"step_offset", "step_decay"}, "Give step_size.")
    if options.printed_hessian and (options.jacobi or options.feedback):
        raise UsageError("printed_hessian is the paper's full matrix, without jacobi or feedback. Choose one.")
    if options.directions is not None and options.block:
        raise UsageError("Your own directions cover every coordinate, so they cannot be combined with block.")
    if np.shape(options.prior_hessian) not in ((), (size, size)):
        raise UsageError(f"prior_hessian must be a number or {size}×{size}, not {np.shape(options.prior_hessian)}.")


def _recursion(method: Method, problem: Problem, options: Options, purpose: Purpose) -> Recursion:
    if options.preset:
        full_cycle = {"cycle": "full"} if "cycle" in method.takes else {}
        options = Options.of({**method.paper, "paired": False, **full_cycle, **options.given()})
    stream = Stream(problem.seed, purpose)
    size = len(problem.start)

    def make(width: int) -> Estimator:
        parts = Parts(width, stream, options, problem.root)
        estimator = method.estimator(method.directions(parts), parts)
        if options.directions is not None:
            estimator.directions = UserCycle(width, options.directions, estimator.one_sided)
        return estimator

    width = min(size, options.block or size)
    if not (options.block or options.preset or options.cycle):
        width = _affordable_width(make, method, problem, options.repeats or 1)
    cost = make(width).count * (options.repeats or 1)
    remedy = "Set block to probe fewer coordinates at a time" + (", or leave cycle unset." if options.cycle else ".")
    check_probe_count(method.name, cost, size, remedy)
    if problem.budget and cost > problem.budget:
        raise UsageError(
            f"One update of {method.name} takes {cost:,} measurements, more than the budget of {problem.budget:,}. "
            f"Raise the budget. {remedy if cost > _SMALLEST_CYCLE else ''}".strip()
        )
    if method.twin and method.name != "2rdsa-perm-dp" and not options.jacobi and size * width > MAX_DENSE_HESSIAN**2:
        raise UsageError(
            f"{method.name} would keep {size * width:,} entries of a Hessian; the limit is {MAX_DENSE_HESSIAN**2:,}. "
            "Set block to work in smaller blocks, or keep only the diagonal with jacobi or 2rdsa-perm-dp."
        )
    blocks = Blocks(size, ceiling_division(size, width), make, options.repeats or 1)
    return Recursion(problem, options, blocks, _step_rule(problem, options, blocks))


def _in_subspace(method: Method, problem: Problem, options: Options) -> NewtonInSubspace:
    """Return the method in the widest subspace whose cycle is short. Random directions are drawn several times."""
    stream = Stream(problem.seed, Purpose.WARMUP_DIRECTIONS)
    size = len(problem.start)
    every_width = (Parts(width, stream, options, False) for width in range(min(size, _WIDEST_SUBSPACE), 0, -1))
    estimators = (method.estimator(method.directions(parts), parts) for parts in every_width)
    estimator = next(each for each in estimators if each.count <= _SUBSPACE_PROBES)
    return NewtonInSubspace(estimator, 1 if estimator.directions.is_full_cycle else _SUBSPACE_PROBES // estimator.count)


def _step_rule(problem: Problem, options: Options, blocks: Blocks) -> StepRule:
    directions = blocks.widest.directions
    direction_length = math.sqrt(directions.size * directions.m2)
    probe_size = options.first_probe_size
    reach = probe_size * direction_length if probe_size else problem.scale * math.sqrt(blocks.size)
    if options.step_size is None:
        return DefaultRule(problem, options, blocks, reach)
    updates = (problem.budget or 0) // blocks.cost
    return FixedGains(options, probe_size or reach / direction_length, reach, updates, problem.outlier_ratio)


def _affordable_width(make: Callable[[int], Estimator], method: Method, problem: Problem, repeats: int) -> int:
    """Return the most coordinates whose cycle is cheap enough."""
    size = len(problem.start)
    if not make(size if "cycle" not in method.takes else 1).directions.is_full_cycle:
        return size
    limit = min(problem.affordable or math.inf, _DEFAULT_PROBE_VALUES / size) / repeats
    if "cycle" in method.takes:
        limit = min(limit, _LONGEST_DEFAULT_LEXICOGRAPHIC)
    width = 1
    widest = size
    if method.twin and method.name != "2rdsa-perm-dp":
        widest = min(size, MAX_DENSE_HESSIAN**2 // size)
    while width < widest and make(width + 1).count <= limit:
        width += 1
    if "cycle" in method.takes and problem.budget and problem.fewest_sweeps:
        sweep = problem.budget / problem.fewest_sweeps / repeats
        while width > _SMALL_BLOCK and make(width).count * ceiling_division(size, width) > sweep:
            width -= 1
    return width
