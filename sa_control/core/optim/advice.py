"""Says when a named method does not suit the size of its problem, and names one that does."""

from __future__ import annotations

from sa_control.core.optim.mean.search import TrueToMean
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.optim.papers.recursion import Recursion
from sa_control.core.optim.papers.warmup import WarmedUp
from sa_control.core.optim.search import Search

MOST_AVERAGED = 5  # weights of a network; the Hessian of more is out of date before its average has settled
_FEWEST_GRADIENTS = 3  # whole ones, that a budget must pay for


def size_advice(algo: str, search: Search, budget: float) -> str | None:
    """Return a warning if the search is unlikely to get far in `budget` measurements. A paper's preset gets none."""
    usual = search.usual if isinstance(search, TrueToMean) else search
    recursion = usual.newton if isinstance(usual, WarmedUp) else usual
    if not isinstance(recursion, Recursion) or search.options.preset or search.takes_gradients:
        return None
    blocks = recursion.blocks
    size = recursion.blocks.size
    estimator = blocks.widest
    is_newton = METHODS[algo].twin is not None
    if search.problem.is_network and size > MOST_AVERAGED:
        if is_newton:
            return (
                f"With these settings {algo} averages a Hessian of {size:,} weights, which is out of date before it "
                f"has settled. Leave out its own settings, so that it works in a subspace, or use auto."
            )
        if estimator.one_sided or blocks.count > 1:
            why = "has no second episode to cancel the noise" if estimator.one_sided else "probes them block by block"
            return f"{algo} is slow on {size:,} weights, since it {why}. Use 2rdsa-perm-dp or auto."
    per_gradient = blocks.count * blocks.cost * max(1, estimator.span / blocks.repeats)
    if size > MOST_AVERAGED and per_gradient > 2 * size + 1 and budget < _FEWEST_GRADIENTS * per_gradient:
        return (
            f"{algo} takes about {per_gradient:,.0f} measurements to see the slope in all {size:,} parameters, and the "
            f"budget is {budget:,.0f}. Use auto or 1spsa, which take {2 * size:,}, or raise the budget."
        )
    return None
