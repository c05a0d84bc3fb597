"""Measures a change of weights by the change of the outputs, on the observations that the policy really meets.

With J for the outputs' Jacobian, a change d moves the outputs by dᵀFd in the mean square. F = JᵀJ is the Gauss–Newton
matrix, which is the Fisher matrix of a Gaussian policy.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.state import State

_METRIC_MEMORY = 20  # updates in F's running mean; the observations drift as the policy learns
# Rows of J for each weight. With fewer, as from episodes of one step, a direction that was never seen would pass for
# one that does nothing, and be stretched.
_FEWEST_ROWS = 2  # before F is used
_REMEMBERED_ROWS = 5
# Of F's mean eigenvalue: directions that move the outputs less are not stretched any further. Hidden layers have many
# such directions, along which they are far from linear.
_DAMPING = 0.0002  # for a linear policy
_DAMPING_WITH_HIDDEN_LAYERS = 0.2  # for an MLP
_STRETCHED_RANGE = 500  # of eigenvalues, from the damping up; levelling the larger ones too slows the search for a gait
_COST_ELSEWHERE = 0.5  # of a change of the outputs on other observations, relative to a miss on this update's
_UNSEEN_SHARE = 0.4  # of a step that changes no output as yet, as behind an output layer of zeros, which is still taken


@dataclass
class MetricState(State):
    """F, as a running mean over the updates."""

    matrix: Array | None = None
    updates: int = 0
    rows: int = 0  # distinct ones of J, in all those updates


class Metric:
    """Shapes directions and steps by F. Until it has seen a Jacobian, it leaves them as they are."""

    def __init__(self, layers: tuple[int, ...]) -> None:
        """`layers` counts the weights of each layer, in their order."""
        self._layers = [slice(*ends) for ends in pairwise(accumulate(layers, initial=0))]
        self._has_hidden_layers = len(layers) > 1
        self._whiteners: tuple[Array, list[Array]] | None = None  # of each layer, and the F that they come from
        self.state = MetricState()

    def whitened(self, rows: Array) -> Array:
        """Return directions that change the outputs as much as the rows do, but are stretched where they do little.

        Plain directions hardly try the difference of two nearly equal inputs, such as stacked frames.
        """
        matrix = self.state.matrix
        if matrix is None or self.state.rows < _FEWEST_ROWS * len(matrix):
            return rows
        if self._whiteners is None or self._whiteners[0] is not matrix:
            damping = _DAMPING_WITH_HIDDEN_LAYERS if self._has_hidden_layers else _DAMPING
            self._whiteners = matrix, [_whitener(matrix[layer, layer], damping) for layer in self._layers]
        return np.hstack([rows[:, layer] @ each for layer, each in zip(self._layers, self._whiteners[1], strict=True)])

    def include(self, latest: Array, rows: int) -> None:
        """Take the F of one update's observations into the mean. Its J has that many distinct rows."""
        state = self.state
        state.updates += 1
        state.rows += rows
        memory = max(_METRIC_MEMORY, _REMEMBERED_ROWS * len(latest) * state.updates / state.rows)
        before = latest if state.matrix is None else state.matrix
        state.matrix = before + (latest - before) / min(memory, state.updates)

    def localised(self, step: Array, latest: Array) -> Array:
        """Return a step that changes the outputs as this one does on the latest observations, and little elsewhere.

        The probes have judged the step on one seed, so it must not undo what other seeds have taught. Only hidden
        layers can tell one place from another.
        """
        usual = self.state.matrix
        if usual is None or not self._has_hidden_layers:
            return step
        ridge = _DAMPING_WITH_HIDDEN_LAYERS * np.trace(usual) / len(step)  # what moving the weights themselves costs
        cost = latest + _COST_ELSEWHERE * (usual + ridge * np.eye(len(step)))
        return (1 + _COST_ELSEWHERE) * np.linalg.solve(
            cost, latest @ step + _UNSEEN_SHARE * _COST_ELSEWHERE * ridge * step
        )


def _whitener(matrix: Array, damping: float) -> Array:
    """Return F^(−½), with F's eigenvalues clipped to the stretched range, and scaled to keep the mean of dᵀFd."""
    total = float(np.trace(matrix))
    if not total > 0:  # behind an output layer of zeros, a layer changes nothing
        return np.eye(len(matrix))
    values, vectors = np.linalg.eigh(matrix * (len(matrix) / total))
    variances = 1 / np.clip(values, damping, _STRETCHED_RANGE * damping)
    return (vectors * np.sqrt(variances / np.mean(variances * values))) @ vectors.T
