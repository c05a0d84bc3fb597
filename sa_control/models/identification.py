"""A low-order transfer function from the actions to one signal, fitted by the error of its one-step prediction.

The regressors are the signal and the delayed actions, each passed through a chain of equal low-pass filters (a gamma
memory: de Vries and Principe, Neural Networks 5, 1992). That is an ARMAX model with a fixed noise polynomial, so sensor
noise and feedback do not bias it, and each structure is one linear least-squares fit.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads scipy.signal at its first use, so that a run without a model is spared the time

from sa_control.core.common.arrays import Array, Indices
from sa_control.core.common.spikes import spikes

LONGEST_DELAY = 0.5  # of an episode; beyond it, too little of the response is seen
_MEMORIES = (1, 1.5, 2.2, 3.3, 5, 7.5, 11, 17, 25, 38, 56, 85, 130)  # the filters' time constants, in steps
_SCANNED_MEMORIES = (2, 6)  # a quick and a slow filter; the search begins with the best of a scan over these
_SCANNED_ORDER = 3  # of the filters in that scan
_SCANNED_DELAYS = 20  # dead times in that scan
_HIGHEST_ORDER = 6  # of a chain of filters; more would fit the noise
_LONG_DELAY = 8  # steps, from which a load could pass for the dead time, so a shorter one is tried too
_FEW_EPISODES = 3  # in fewer, a free first state can pass for the response itself, so its unknowns count double
_MOST_LOADS = 4  # steps of a load in one episode
_CLEAR_LOAD = 12.0  # by which one must improve the score, which noise does at no time
_WHITENING_LAGS = 3  # of the errors, which take up a noise that the filters do not quite fit
_PAIR_WEIGHT = 10.0  # of a difference of two episodes on one seed, which is free of their noise
_RIDGE = 1e-7  # of each regressor's own size; under one law, the actions all but repeat the signals
# Standard errors by which an alternative's weights differ; over 1, since errors are never quite white.
_ALTERNATIVE_SPREAD = 2.0
_NEGLIGIBLE_STEP_ERROR = 1e-4  # of the signal's usual change; a smaller error is no reason for another parameter
_JUMP_RATIO = 2.7  # times the changes around it, for a change to be a jump of a set point and not the plant's


class Series(NamedTuple):
    """One episode. The signals have one more row than the actions."""

    signals: Array
    actions: Array
    is_difference: bool = False  # of two episodes on one seed, so it starts at rest and has no loads


class ModelOrder(NamedTuple):
    """What is chosen before the weights are fitted."""

    memory: int  # an index of `_MEMORIES`
    order: int
    delays: tuple[int, ...]  # of each action, in steps
    removes_jumps: bool = True  # as a set point's, which no action has caused
    starts_at_rest: bool = True  # or else each episode has a first state of its own
    is_coupled: bool = False  # the other signals' past counts too
    shapes_loads: bool = False  # a load sets in gradually, as one at the plant's input does


class TransferFunction(NamedTuple):
    """The change of a signal in one step, as weights on the filtered signals and on the filtered, delayed actions."""

    structure: ModelOrder
    on_signals: Array  # a row for each filter, and a column for each signal
    on_actions: Array
    ringing_pole: complex = 0j  # of a resonance, if it has one
    on_ringing: Array = np.zeros((0, 1))  # a row for its real and its imaginary part, and a column for each action

    @property
    def pole(self) -> float:
        """Return the pole of each filter."""
        return 1 - 1 / _MEMORIES[self.structure.memory]

    def changes(self, signals: Array, actions: Array) -> Array:
        """Predict the change after each of an episode's rows of signals and actions."""
        memory, order = self.structure[:2]
        changes = np.einsum("tks,ks->t", filtered(signals, memory, signals[0])[:, :order], self.on_signals)
        return changes + sum(self.effect_of(action, own[:, None])[:, 0] for action, own in enumerate(actions.T))

    def effect_of(self, action: int, values: Array) -> Array:
        """Return what one action adds to each change, for some courses of it, in a column each."""
        memory, order, delays = self.structure[:3]
        if not values.any():
            return np.zeros(values.shape)
        effects = np.einsum("tkc,k->tc", filtered(values, memory, 0.0)[:, :order], self.on_actions[:, action])
        if self.ringing_pole:
            parts = ringing(values, self.ringing_pole).reshape(len(values), 2, -1)
            effects = effects + np.einsum("tkc,k->tc", parts, self.on_ringing[:, action])
        return _delayed(effects, delays[action])

    def response(self, actions: Array) -> Array:
        """Return a lone signal after each step of these actions, from rest. The first axis counts steps."""
        order = self.structure.order
        pole = self.pole
        # Each filter as a polynomial in 1/z, over the denominator that they all have in common.
        stages = np.array([np.r_[np.zeros(each), np.poly([pole] * (order - 1 - each))] for each in range(order)])
        stages = stages * (1 - pole) ** np.arange(order)[:, None]
        denominator = np.convolve(stages[0], [1, -1]) - np.pad(self.on_signals[:, 0] @ stages, (1, 0))
        parts = [
            scipy.signal.lfilter(weights @ stages, denominator, _delayed(actions[..., action], delay), axis=0)
            for action, (weights, delay) in enumerate(zip(self.on_actions.T, self.structure.delays, strict=True))
        ]
        return np.sum(parts, axis=0)


class _LeastSquares(NamedTuple):
    """One structure's least squares."""

    score: float  # Schwarz's information criterion; lower is better
    weights: Array
    gram: Array
    variance: float


def without_jumps(signals: Array) -> Array:
    """Return the signals without the changes that are far larger than those around them."""
    changes = np.diff(signals, axis=0)
    if len(changes) < 3:
        return signals
    padded = np.pad(changes, ((2, 2), (0, 0)), mode="reflect")
    around = np.stack([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
    usual = np.maximum(np.abs(around).max(axis=0), np.quantile(np.abs(changes), 0.9, axis=0))
    jumps = np.where(np.abs(changes) > _JUMP_RATIO * usual, changes - around[:2].mean(axis=0), 0.0)
    return signals - np.vstack([np.zeros_like(signals[:1]), np.cumsum(jumps, axis=0)])


def without_spikes(signals: Array) -> Array:
    """Return the signals with a straight line across each value that stands far from its neighbours on both sides."""
    steps = np.arange(len(signals))
    mended = signals.copy()
    for signal in mended.T:
        is_spike = spikes(signal)
        signal[is_spike] = np.interp(steps[is_spike], steps[~is_spike], signal[~is_spike])
    return mended


def _delayed(values: Array, delay: int) -> Array:
    return np.concatenate([np.zeros_like(values[:delay]), values[: max(0, len(values) - delay)]])


def ringing(actions: Array, pole: complex) -> Array:
    """Return how a resonance answers the actions' moves: the real part for each action, and then the imaginary."""
    answer = scipy.signal.lfilter([1, -1], [1, -pole], actions, axis=0)
    return np.hstack([answer.real, answer.imag])


def filtered(values: Array, memory: int, before: Array | float) -> Array:
    """Return the values after 0, 1, 2, … filters, along a new second axis. Until the first, they stood at `before`."""
    pole = 1 - 1 / _MEMORIES[memory]
    stages = [values - before]
    while len(stages) < _HIGHEST_ORDER:
        stages.append(scipy.signal.lfilter([0, 1 - pole], [1, -pole], stages[-1], axis=0))
    return np.stack(stages, axis=1) + before


class Identification:
    """Searches the structures for one of the signals. The first `shared` signals may help to predict it."""

    _best: ModelOrder
    _loads: list[Indices]  # each row's steps since a load has arrived, or −1
    _fits: dict[ModelOrder, _LeastSquares]

    def __init__(self, episodes: Sequence[Series], output: int, shared: int, first_step: int = 0) -> None:
        """Steps before `first_step` are not predicted."""
        self.output = output
        self._pole = 0j
        self._signals = episodes[0].signals.shape[1]
        self._helpers = [each for each in range(shared) if each != output]
        lengths = [len(each.actions) for each in episodes]
        self._times = np.concatenate([np.arange(each) for each in lengths])
        self._owners = np.repeat(np.arange(len(episodes)), lengths)
        self._is_real = ~np.array([each.is_difference for each in episodes])[self._owners]
        self._row_weights = np.where(self._is_real, 1.0, _PAIR_WEIGHT) * (self._times >= first_step)
        self._longest_delay = int(LONGEST_DELAY * max(lengths))
        self._take(episodes)
        self._identify()

    def _take(self, episodes: Sequence[Series]) -> None:
        self.episodes = episodes
        self._series = {False: [each.signals for each in episodes]}
        self._series[True] = [without_jumps(each) for each in self._series[False]]
        self._changes = {
            key: np.concatenate([np.diff(each[:, self.output]) for each in own]) * self._row_weights
            for key, own in self._series.items()
        }
        self._jumps = int((~np.isclose(self._changes[False], self._changes[True])).sum())
        self._least_variance = max(
            _NEGLIGIBLE_STEP_ERROR**2 * float(np.mean(self._changes[True] ** 2)), np.finfo(float).tiny
        )
        self._delayed_actions: dict[tuple[int, ...], list[Array]] = {}
        self._memories: dict[tuple[int, bool], tuple[Array, Array, Array]] = {}

    def _identify(self) -> None:
        found = [self._identified(self._longest_delay)]
        # A load step looks like the first action's late effect, so a long delay must also beat a short one with loads.
        if (delay := max(found[0][1].delays)) >= _LONG_DELAY:
            found.append(self._identified(delay // 2))
        _, self._best, self._loads, self._fits = min(found, key=self._further_ahead) if len(found) > 1 else found[0]

    def _further_ahead(self, found: tuple[float, ModelOrder, list[Indices], dict[ModelOrder, _LeastSquares]]) -> float:
        """Add its score with longer filters, which looks further ahead. One step ahead, a wrong delay hardly shows."""
        score, best, self._loads, self._fits = found
        longer = best._replace(memory=min(len(_MEMORIES) - 1, max(best.memory + 2, _SCANNED_MEMORIES[-1] + 2)))
        return score + min(self._score(longer._replace(shapes_loads=each)) for each in (False, True))

    def refitted(
        self, episodes: Sequence[Series] | None = None, pole: complex | None = None, weights: Array | None = None
    ) -> Identification:
        """Return the same structure's fit to other values of these episodes, or with a resonance at `pole`."""
        other = copy.copy(self)
        other._fits = {}
        other._pole = self._pole if pole is None else pole
        other._row_weights = self._row_weights if weights is None else weights
        if episodes is not None:
            other._take(episodes)
        return other

    def searched_anew(self) -> Identification:
        """Return the fit whose structure is best for what it has been `refitted` to."""
        other = copy.copy(self)
        other._identify()
        return other

    def residuals(self) -> Array:
        """Return its errors, for all the episodes in a row."""
        return self._residuals(self._best)

    def unexplained(self, columns: Array) -> Array:
        """Return what its regressors cannot make of some further ones."""
        table = self._table(self._best)
        return columns - table @ np.linalg.solve(self._fit(self._best).gram, table.T @ columns)

    def whitened(self, columns: Array) -> Array:
        """Return that, also without what its latest errors explain. Feedback repeats those in the actions."""
        residuals = self.residuals()
        lagged = [np.roll(residuals, lag) * (self._times >= lag) for lag in range(1, 1 + _WHITENING_LAGS)]
        both = self.unexplained(np.column_stack([*lagged, columns]))
        earlier, columns = both[:, :_WHITENING_LAGS], both[:, _WHITENING_LAGS:]
        return columns - earlier @ (np.linalg.pinv(earlier) @ columns)

    def rung(self, pole: complex, structure: ModelOrder | None = None) -> Array:
        """Return the regressors of a resonance: how the actions make it ring, and then each load."""
        if (delays := (structure or self._best).delays) not in self._delayed_actions:
            delayed = [np.column_stack(list(map(_delayed, each.actions.T, delays))) for each in self.episodes]
            self._delayed_actions[delays] = delayed
        powers = np.append(pole ** np.arange(self._times.max() + 1), 0.0)  # the last serves the age of −1
        by_loads = [part for ages in self._loads for part in (powers[ages].real, powers[ages].imag)]
        by_actions = np.concatenate([ringing(each, pole) for each in self._delayed_actions[delays]])
        return np.column_stack([by_actions, *by_loads]) * self._row_weights[:, None]

    def _identified(
        self, longest_delay: int
    ) -> tuple[float, ModelOrder, list[Indices], dict[ModelOrder, _LeastSquares]]:
        """Search from the beginning. Return the best score and structure, with the loads and every fit under them."""
        self._loads = []
        self._fits = {}
        first = ModelOrder(_SCANNED_MEMORIES[0], _SCANNED_ORDER, (0,) * self.episodes[0].actions.shape[1])
        self._best = self._searched(first, longest_delay)
        while len(self._loads) < _MOST_LOADS and self._add_load():
            pass
        if self._loads:
            self._best = self._searched(self._best, self._longest_delay)
        return self._score(self._best), self._best, self._loads, self._fits

    def best(self) -> TransferFunction:
        """Return the transfer function that the data support best."""
        return self._transfer_function(self._best, self._fit(self._best).weights)

    def score(self) -> float:
        """Return its information criterion, which is lower for a better fit."""
        return self._score(self._best)

    def error(self) -> float:
        """Return the mean size of its errors in the real episodes."""
        return float(np.abs(self._residuals(self._best)[self._is_real]).mean())

    def alternative(self, rank: int, rng: np.random.Generator) -> TransferFunction:
        """Return another function that the data allow.

        Its order fits nearly as well, and its weights are drawn at random.
        """
        worst = self.score() + _ALTERNATIVE_SPREAD**2 * math.log(len(self._times))
        allowed = sorted((each for each, fit in self._fits.items() if fit.score <= worst), key=self._score)
        structure = allowed[rank % len(allowed)]
        fit = self._fit(structure)
        draw = np.linalg.solve(np.linalg.cholesky(fit.gram).T, rng.standard_normal(len(fit.weights)))
        return self._transfer_function(structure, fit.weights + _ALTERNATIVE_SPREAD * math.sqrt(fit.variance) * draw)

    def _searched(self, start: ModelOrder, longest_delay: int) -> ModelOrder:
        """Scan each action's delay, and then move to better neighbours until there is none."""
        delays = sorted({0, *np.geomspace(1, max(1, self._longest_delay), _SCANNED_DELAYS).astype(int).tolist()})
        found = [start]
        for memory in _SCANNED_MEMORIES:
            best = start._replace(memory=memory, order=_SCANNED_ORDER)
            for action in range(len(start.delays)):
                tried = [each for each in [*delays, *self._echoes(action)] if each <= longest_delay]
                best = min((_with_delay(best, action, each) for each in tried), key=self._score)
            found.append(best)
        best = min(found, key=self._score)
        # A free first state helps only together with long filters, so the search would not reach it one move at a time.
        other = best._replace(memory=max(best.memory, _SCANNED_MEMORIES[-1]), starts_at_rest=False)
        best = min(best, other, key=self._score)
        while (better := min([best, *self._neighbours(best)], key=self._score)) != best:
            best = better
        return best

    def _echoes(self, action: int) -> list[int]:
        """Return the delays at which the signal best repeats an action's moves.

        A coarse scan would miss them for a quick plant.
        """
        moves = np.concatenate([np.diff(each.actions[:, action], prepend=0.0) for each in self.episodes])
        found = []
        for changes in self._changes.values():
            correlations = scipy.signal.correlate(np.diff(changes, prepend=0.0), moves)[len(moves) - 1 :]
            found.append(int(np.abs(correlations[: self._longest_delay + 1]).argmax()))
        return found

    def _neighbours(self, structure: ModelOrder) -> Iterator[ModelOrder]:
        memory, order, delays = structure[:3]
        for longer, higher in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)):
            if 0 <= memory + longer < len(_MEMORIES) and 1 <= order + higher <= _HIGHEST_ORDER:
                yield structure._replace(memory=memory + longer, order=order + higher)
        for action, delay in enumerate(delays):
            stride = max(3, delay // 10)
            for later, higher in ((1, 0), (-1, 0), (stride, 0), (-stride, 0), (1, -1), (-1, 1)):
                if 0 <= delay + later <= self._longest_delay and 1 <= order + higher <= _HIGHEST_ORDER:
                    yield _with_delay(structure, action, delay + later)._replace(order=order + higher)
        yield structure._replace(starts_at_rest=not structure.starts_at_rest)
        if self._loads:
            yield structure._replace(shapes_loads=not structure.shapes_loads)
        if self._jumps:
            yield structure._replace(removes_jumps=not structure.removes_jumps)
        if self._helpers:
            for each in {1, order}:
                yield structure._replace(is_coupled=not structure.is_coupled, order=each)

    def _add_load(self) -> bool:
        """Add a step to the regressors if one clearly improves the fit, and return whether it has.

        A spare order can pass a load off as an integrator, so the lower orders look for one too.
        """
        structures = [self._best._replace(order=order) for order in sorted({1, 2, self._best.order})]
        loads = self._loads
        fits = self._fits
        to_beat = self._score(self._best) - _CLEAR_LOAD
        best = self._best, loads, fits
        for structure, load in [(each, self._likeliest_load(each)) for each in structures]:
            self._loads = [*loads, load]
            self._fits = {}
            shorter = [structure._replace(memory=each) for each in range(structure.memory + 1)]
            better = min([self._best, self._best._replace(shapes_loads=True), *shorter], key=self._score)
            if self._score(better) < to_beat:
                best = (better, self._loads, self._fits)
                to_beat = self._score(better)
        self._best, self._loads, self._fits = best
        return self._loads is not loads

    def _likeliest_load(self, structure: ModelOrder) -> Indices:
        """Return the step that explains most of the errors: at one time of every episode, or in a single one."""
        table = self._table(structure)
        real = np.unique(self._owners[self._is_real])
        orthonormal = table @ np.linalg.inv(np.linalg.cholesky(self._fit(structure).gram)).T
        columns = np.column_stack([self._residuals(structure), np.ones(len(table)), orthonormal])
        tails = np.zeros((len(real) + 1, self._times.max() + 1, columns.shape[1]))  # sums from each time on
        for tail, episode in zip(tails, real, strict=False):
            own = columns[self._owners == episode]
            tail[: len(own)] = np.cumsum(own[::-1], axis=0)[::-1]
        tails[-1] = tails.sum(axis=0)
        gains = tails[..., 0] ** 2 / np.maximum(tails[..., 1] - np.square(tails[..., 2:]).sum(axis=2), _RIDGE)
        which, time = np.unravel_index(gains.argmax(), gains.shape)
        rows = self._is_real if which == len(real) else self._owners == real[which]
        return np.where(rows & (self._times >= time), self._times - time, -1)

    def _score(self, structure: ModelOrder) -> float:
        return self._fit(structure).score

    def _fit(self, structure: ModelOrder) -> _LeastSquares:
        if structure not in self._fits:
            table = self._table(structure)
            changes = self._changes[structure.removes_jumps]
            gram = table.T @ table
            gram += np.diag(np.where(gram.diagonal() > 0, _RIDGE * gram.diagonal(), 1.0))
            weights = np.linalg.solve(gram, table.T @ changes)
            rows = len(changes)
            unknowns = len(weights) + structure.removes_jumps * self._jumps
            variance = max(self._least_variance, np.square(changes - table @ weights).sum() / max(1, rows - unknowns))
            if not structure.starts_at_rest and sum(not each.is_difference for each in self.episodes) < _FEW_EPISODES:
                unknowns += len(weights) - len(self._fit(structure._replace(starts_at_rest=True)).weights)
            score = rows * math.log(variance) + unknowns * math.log(rows)
            self._fits[structure] = _LeastSquares(score, weights, gram, variance)
        return self._fits[structure]

    def _residuals(self, structure: ModelOrder) -> Array:
        return self._changes[structure.removes_jumps] - self._table(structure) @ self._fit(structure).weights

    def _used_signals(self, structure: ModelOrder) -> list[int]:
        return [self.output, *(self._helpers if structure.is_coupled else [])]

    def _table(self, structure: ModelOrder) -> Array:
        """Return the regressors: the signals, the actions, and then those that only take up disturbances."""
        order = structure.order
        signals, actions, fading = self._memory(structure.memory, structure.removes_jumps)
        parts: list[Any] = [signals[each, :order] for each in self._used_signals(structure)]
        for own, delay in zip(actions, structure.delays, strict=True):
            parts.append(np.roll(own[:order], delay, axis=1) * (self._row_weights * (self._times >= delay)))
        if self._pole:
            parts.append(self.rung(self._pole, structure).T)
        parts.append([self._is_real * self._row_weights])
        for ages in self._loads:
            shapes = [ages >= 0, *(fading[1:order, ages] * (ages >= 0) if structure.shapes_loads else ())]
            parts.append(np.array(shapes) * self._row_weights)
        if not structure.starts_at_rest:
            in_transit = [self._times < delay for delay in set(structure.delays) if delay]
            first_state = np.vstack([self._is_real, fading[1:order, self._times], *in_transit]) * self._row_weights
            parts += [first_state * (self._owners == each) for each in np.unique(self._owners[self._is_real])]
        return np.concatenate(parts).T

    def _memory(self, memory: int, removes_jumps: bool) -> tuple[Array, Array, Array]:
        """Return the filtered signals and actions, and how the filters forget a first state. Steps come last."""
        if (key := (memory, removes_jumps)) not in self._memories:
            signals = np.concatenate([filtered(each[:-1], memory, each[0]) for each in self._series[removes_jumps]])
            actions = np.concatenate([filtered(each.actions, memory, 0.0) for each in self.episodes])
            fading = filtered(np.zeros(self._times.max() + 1), memory, 1.0)
            self._memories[key] = signals.T.copy() * self._row_weights, actions.T.copy(), fading.T.copy()
        return self._memories[key]

    def _transfer_function(self, structure: ModelOrder, weights: Array) -> TransferFunction:
        used = self._used_signals(structure)
        order = structure.order
        columns = weights[: (len(used) + len(structure.delays)) * order].reshape(-1, order).T
        on_signals = np.zeros((order, self._signals))
        on_signals[:, used] = columns[:, : len(used)]
        actions = len(structure.delays)
        on_ringing = weights[columns.size :][: 2 * actions * bool(self._pole)].reshape(-1, actions)
        return TransferFunction(structure, on_signals, columns[:, len(used) :], self._pole, on_ringing)


def _with_delay(structure: ModelOrder, action: int, delay: int) -> ModelOrder:
    return structure._replace(delays=(*structure.delays[:action], delay, *structure.delays[action + 1 :]))
