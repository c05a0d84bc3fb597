"""What every kind of policy provides. A model is a policy without its parameters: the part that workers keep."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.policies.spaces import Spaces

Team = Callable[[Array, Any], Array]  # rows of flat observations, and of masks or None, to rows of flat actions


class Searching(NamedTuple):
    """What a kind of policy tells the search. `optim.search.Problem` explains the numbers."""

    scale: float
    longest_step: float | None = None
    uses_curvature: bool = True
    narrowest: float = 0.0
    widest: float = 4.0
    least_share: float = 0.0
    fading: float = 0.0
    restarts: bool = False

    @classmethod
    def for_weights(cls, scale: float, widest: float, fading: float = 0.0) -> Searching:
        """A network's return is smooth only on average, and says little about what lies beyond the probes."""
        return cls(scale, 2.0, uses_curvature=False, widest=widest, least_share=1.0, fading=fading, restarts=True)


@dataclass(frozen=True)
class Defaults:
    """How a kind of policy is tuned when the user says nothing."""

    searching: Searching
    episode_cap: int  # steps, where the environment has no time limit
    episode_budget: int
    episode_length: Literal["auto", "full"]  # in training
    fewest_confirming: int  # episodes that confirm a target
    divergence_is_a_result: bool  # an overflow ranks last, as an unstable loop should, and does not stop the run
    start_is_a_rival: bool  # somebody chose it, so it is scored, and handed back if it wins
    side_by_side: bool = False  # one policy call can serve several episodes
    explores: bool = False  # random actions are allowed, to start the normaliser and to feed a surrogate
    reads_any_observation: bool = False  # of any shape, and of no fixed size too


class Candidate(NamedTuple):
    """The numbers that make a model a policy."""

    theta: Array
    normaliser: Normaliser | None


class Trace(NamedTuple):
    """An episode's flat observations, from the reset on, and its flat actions."""

    observations: Array
    actions: Array


class Adjustment(NamedTuple):
    """A change to a model, and the words that tell the user of it."""

    values: Array
    note: str


class Actors:
    """One model under several parameter vectors, each in its own episode, all at the same step."""

    def see(self, index: int, observation: Any) -> None:
        """Take an episode's latest observation."""
        raise NotImplementedError

    def allow(self, index: int, mask: Any) -> None:
        """Take the mask of an episode's next action."""
        raise NotImplementedError

    def act(self) -> Sequence[Any]:
        """An action for each episode."""
        raise NotImplementedError

    def finish(self, index: int) -> Moments | None:
        """The episode's observation statistics. Raises FloatingPointError if an observation was not finite."""
        return None


class Model:
    """Searches work in coordinates that start at 0, in which a change of about 1 matters."""

    name: str
    spaces: Spaces
    size: int
    defaults: Defaults
    needs_code = False  # a file cannot make it again
    uses_masks = False
    has_period = False  # it assumes one `dt`
    acts_theta = False  # the action is θ itself, as on a test function

    def theta(self, coordinates: Array) -> Array:
        """Parameters in their own units; the last axis is the parameter."""
        raise NotImplementedError

    def coordinates(self, theta: Array) -> Array:
        """The inverse of `theta`."""
        raise NotImplementedError

    def bounds(self) -> tuple[Array, Array]:
        """In coordinates."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def most_stretch(self) -> Array | None:
        """The factor by which each coordinate's scale may be too small, or None if the scales are known."""
        return None

    def least_probe(self, coordinates: Array) -> Array | None:
        """How far each coordinate must move from here to change a whole number, or None if there are none."""
        return None

    def fit_to_plant(self, trace: Trace, play: Callable[[Model, bool], Trace | None]) -> Adjustment | None:
        """What the start's first short episode shows to be wrong with the model, if anything.

        `play(model, explore)` gives that episode again under another model, or None if it fails.
        """
        return None

    def adjusted(self, values: Array) -> Model:
        """A copy with an `Adjustment`'s values."""
        raise NotImplementedError

    def normaliser(self, moments: Moments | None) -> Normaliser | None:
        """The one to use, given the observations so far."""
        return None

    def actors(self, thetas: Array, normaliser: Normaliser | None) -> Actors:
        """For single environments in lockstep."""
        raise NotImplementedError

    def explorers(self, thetas: Array, normaliser: Normaliser | None, seeds: Sequence[int], noise: float) -> Actors:
        """As `actors`, with drifting noise on the actions: at 1, of about their range. Only if `defaults.explores`."""
        raise NotImplementedError

    def exploring_team(self, thetas: Array, normaliser: Normaliser | None, seeds: Sequence[int], noise: float) -> Team:
        """As `explorers`, for a batched simulator."""
        raise NotImplementedError

    def features(self, observations: Array) -> Array:
        """What the normaliser is taken over, for each row of flat observations."""
        return observations

    def team(self, thetas: Array, normaliser: Normaliser | None) -> Team:
        """For a batched simulator: one row for each θ, all at the start of an episode."""
        raise NotImplementedError

    def player(self, theta: Array, normaliser: Normaliser | None) -> Callable[..., Any]:
        """A function from observation to action, for one episode."""
        raise NotImplementedError

    def parameters(self, theta: Array) -> dict[str, Any]:
        """By name, where they have names."""
        return {}

    def labels(self) -> list[str]:
        """A name for each entry of θ, if they are few gains that a person would follow."""
        return []

    def other_forms(self, theta: Array) -> dict[str, Any]:
        """The same parameters as other tools take them, for the summary."""
        return {}

    def identity(self) -> list[Any]:
        """Plain data that differs if a resumed run were given another model."""
        return [self.name]

    def stored(self, candidate: Candidate) -> dict[str, Any]:
        """Its own part of a policy file."""
        raise NotImplementedError


class PolicyParts(NamedTuple):
    """What a `Policy` is made of."""

    model: Model
    candidate: Candidate
    origin: Mapping[str, Any]  # the environment that it was tuned in, as far as a file can say


class Order(NamedTuple):
    """What a model is made from, for a new run."""

    policy: Any  # a name or a Controller
    env: Any  # unwrapped, for what it says of itself
    spaces: Spaces
    kwargs: Mapping[str, Any]
    start: PolicyParts | None
    uses_masks: bool
    rng: np.random.Generator


class Kind(NamedTuple):
    """One row of the table of policy kinds."""

    examples: tuple[str, ...]  # of its names
    has_name: Callable[[str], bool]
    make: Callable[[Order], Model]
    load: Callable[[str, Spaces, Mapping[str, Any], Any], tuple[Model, Candidate]]  # name, spaces, file, controller
    takes_kwargs: bool = False
    takes_masks: bool = False
