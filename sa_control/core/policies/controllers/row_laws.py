"""A user's law, which takes one observation, on many rows at once."""

from __future__ import annotations

from collections.abc import Callable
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
        typed = self._seen.unpack_batch(observations) if self._are_boxes else None
        for row, law in list(self._laws.items()):
            try:
                seen = self._seen.unpack(observations[row]) if typed is None else typed[row]
                action = law(seen) if masks is None else law(seen, masks[row])
                set_row(actions, row, action if self._are_boxes else self._done.pack(action))
            except Exception as error:
                is_finite = np.isfinite(observations[row]).all()
                self.drop(row, error if is_finite else not_finite(observations[row]))


def not_finite(observation: Any) -> FloatingPointError:
    """Return the error that ends the episode of a law which is shown such an observation."""
    return FloatingPointError(f"An observation is not finite: {observation}.")


def answers_of(make_policy: Callable[[Array], RawPolicy], thetas: Array, observations: Array, changes: Array) -> Array:
    """Return `Parameterisation.answers_to`, by showing each θ the observations as they are and with each change."""
    unchanged_steps = len(observations) - len(changes)
    versions = 1 + changes.shape[2]
    padded = np.pad(changes, ((unchanged_steps, 0), (0, 0), (1, 0)))
    seen = observations[:, None] + padded.swapaxes(1, 2)  # by step, version and entry
    with np.errstate(all="ignore"):
        policy = make_policy(np.repeat(thetas, versions, axis=0))
        actions = np.array([policy(rows) for rows in np.tile(seen, (1, len(thetas), 1))])[unchanged_steps:]
        actions = actions.reshape(len(changes), len(thetas), versions, -1).transpose(1, 0, 3, 2)
        return actions[..., 1:] - actions[..., :1]
