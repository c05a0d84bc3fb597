"""A model is a policy without its parameters: the part that workers keep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from sa_control.common.arrays import Array
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.policies.spaces import Description


class Spaces(NamedTuple):
    observation: Description
    action: Description


class Actors:
    """One model under several parameter vectors, each in its own episode, all at the same step."""

    def see(self, index: int, observation: Any) -> None:
        raise NotImplementedError

    def act(self) -> Sequence[Any]:
        raise NotImplementedError

    def finish(self, index: int) -> Moments | None:
        """The episode's observation statistics. Raises FloatingPointError if an observation was not finite."""
        return None


class Model:
    """Optimisers work in coordinates that start at 0, in which a change of about 1 matters."""

    name: str
    spaces: Spaces
    size: int
    rugged: bool  # a network's weights, rather than a few smooth gains
    batched = False  # `actors` gains from having several episodes at once

    def theta(self, coordinates: Array) -> Array:
        """Parameters in their own units; the last axis is the parameter."""
        raise NotImplementedError

    def bounds(self) -> tuple[Array, Array]:
        """In coordinates."""
        raise NotImplementedError

    def actors(self, thetas: Array, normaliser: Normaliser | None) -> Actors:
        raise NotImplementedError

    def player(self, theta: Array, normaliser: Normaliser | None) -> Any:
        """A function from observation to action, for one episode."""
        raise NotImplementedError

    def parameters(self, theta: Array) -> dict[str, Any]:
        """By name, where they have names."""
        return {}
