"""A user's law, which takes one observation, on many rows at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Mask, set_row
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Fail
from sa_control.core.policies.spaces import Spaces

Law = Callable[..., Any]  # from an observation, and a mask if it takes one, to an action
RawPolicy = Callable[[Array], Array]  # from rows of flat observations to the law's outputs, before they are clipped


class RowLaws:
    """Keeps one law for each θ, and calls them in turn. A law that raises an error is dropped, and the rest go on."""

    def __init__(self, spaces: Spaces, make_law: Callable[[Array], Law], thetas: Array, fail: Fail) -> None:
        self._seen = Flat(spaces.observation)
        self._done = Flat(spaces.action)
        self._are_boxes = spaces.are_boxes  # which is several times quicker
        self._fail = fail
        self._laws: dict[int, Law] = {}
        for row, theta in enumerate(thetas):
            try:
                self._laws[row] = make_law(theta)
            except Exception as error:
                fail(row, error)

    def drop(self, row: int, error: Exception) -> None:
        """Fail a row, unless it has failed already."""
        if self._laws.pop(row, None) is not None:
            self._fail(row, error)

    def act(self, observations: Array, actions: Array, masks: Mask | None = None) -> None:
        """Write each law's flat action for its row of flat observations. The rows that have failed are left alone."""
        for row, error in self._call(list(self._laws.items()), observations, actions, masks):
            is_finite = np.isfinite(observations[row]).all()
            self.drop(row, error if is_finite else not_finite(observations[row]))

    def replay(self, observations: Array) -> Array:
        """Return the flat actions for whole episodes, by step and row. A row whose law fails is NaN throughout."""
        actions = np.full((*observations.shape[:2], self._done.size), np.nan)
        for row, law in self._laws.items():
            at_each_step = enumerate([law] * len(observations))
            if any(self._call(at_each_step, observations[:, row], actions[:, row], masks=None)):
                actions[:, row] = np.nan
        return actions

    def _call(
        self, laws: Iterable[tuple[int, Law]], observations: Array, actions: Array, masks: Mask | None
    ) -> Iterator[tuple[int, Exception]]:
        """Call each law on the observation of its index and write its action there. Yield the errors as they come."""
        typed = self._seen.unpack_batch(observations) if self._are_boxes else None
        for index, law in laws:
            try:
                seen = self._seen.unpack(observations[index]) if typed is None else typed[index]
                action = law(seen) if masks is None else law(seen, masks[index])
                set_row(actions, index, action if self._are_boxes else self._done.pack(action))
            except Exception as error:
                yield index, error


def not_finite(observation: Any) -> FloatingPointError:
    """Return the error that ends the episode of a law which is shown such an observation."""
    return FloatingPointError(f"An observation is not finite: {observation}.")


def answers_of(replay: Callable[[Array, Array], Array], thetas: Array, observations: Array, changes: Array) -> Array:
    """Return `Parameterisation.answers_to`, by showing each θ the observations as they are and with each change.

    `replay(thetas, observations)` gives the law's outputs, with axes for the step and the θ, as its observations have.
    """
    unchanged_steps = len(observations) - len(changes)
    versions = 1 + changes.shape[2]
    padded = np.pad(changes, ((unchanged_steps, 0), (0, 0), (1, 0)))
    seen = observations[:, None] + padded.swapaxes(1, 2)  # by step, version and entry
    with np.errstate(all="ignore"):
        actions = replay(np.repeat(thetas, versions, axis=0), np.tile(seen, (1, len(thetas), 1)))[unchanged_steps:]
        actions = actions.reshape(len(changes), len(thetas), versions, -1).transpose(1, 0, 3, 2)
        return actions[..., 1:] - actions[..., :1]
