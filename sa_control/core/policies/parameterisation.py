"""What every kind of policy provides. A parameterisation is a policy without its numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.policies.codec import Decoder
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.normaliser import Moments, Normaliser, Observed
from sa_control.core.policies.spaces import Spaces

BatchedPolicy = Callable[
    [Array, Any], Array
]  # rows of flat observations, and of masks or None, to rows of flat actions
Fail = Callable[[int, Exception], None]  # ends the episode of a row whose law has raised an error
SATURATED = 0.5  # the share of its actions that are clipped, from which that is taken for the cause of a tie


class ActionNoise(NamedTuple):
    """The episodes' seeds, from which a network draws, and how much correlated noise to add to its outputs."""

    seeds: Sequence[int]
    size: float  # at 1, it spans about the actions' range


class SearchDefaults(NamedTuple):
    """What a kind of policy tells the search. `optim.search.Problem` explains the numbers."""

    scale: float
    longest_step: float | None = None
    narrowest: float = 0.0
    widest: float = 4.0
    is_network: bool = False
    layers: tuple[int, ...] = ()
    weight_decay: float = 0.0
    restarts: bool = False

    @classmethod
    def for_weights(cls, scale: float, widest: float) -> SearchDefaults:
        """Return a network's defaults. Its return is smooth only on average, and says little beyond the probes."""
        return cls(scale, 2.0, widest=widest, is_network=True, restarts=True)


@dataclass(frozen=True)
class Defaults:
    """How a kind of policy is tuned when the user says nothing."""

    search: SearchDefaults
    episode_cap: int  # steps, where the environment has no time limit
    episode_budget: int
    episode_length: Literal["auto", "full"]  # in training
    fewest_confirming: int  # episodes that confirm a target
    divergence_is_a_result: bool  # an overflow ranks last, as an unstable loop should, and does not stop the run
    start_is_chosen: bool  # by somebody, so it is the first best policy, and the result shows its score
    side_by_side: bool = False  # one policy call can serve several episodes
    explores: bool = False  # random actions are allowed, to start the normaliser and to feed a surrogate
    reads_any_observation: bool = False  # of any shape, and of no fixed size too


class Candidate(NamedTuple):
    """The numbers that make a parameterisation a policy."""

    theta: Array
    normaliser: Normaliser | None


class Trace(NamedTuple):
    """An episode's flat observations, from the reset on, and its flat actions."""

    observations: Array
    actions: Array


class Adjustment(NamedTuple):
    """A change to a parameterisation, and the words that tell the user of it."""

    values: Array
    note: str


class LockstepPolicy:
    """Acts for several episodes of single environments, each under its own θ and all at the same step."""

    def see(self, index: int, observation: Any) -> None:
        """Take an episode's latest observation."""
        raise NotImplementedError

    def act(self, masks: Mask | None) -> Sequence[Any]:
        """Return an action for each episode, which its row of `masks` allows."""
        raise NotImplementedError

    def finish(self, index: int) -> Observed | None:
        """Return what the episode has observed, if a normaliser needs it."""
        return None


class Parameterisation:
    """Maps a search's coordinates to policies. They start at 0, and a change of about 1 matters in each."""

    name: str
    spaces: Spaces
    decoder: Decoder
    size: int
    defaults: Defaults
    is_users_code = False  # a file cannot make it again
    uses_masks = False
    is_stochastic = False  # it draws its actions, from the episode's seed
    has_memory = False  # of a network: its actions depend on earlier observations too
    gain_settings: Mapping[str, Any] = {}  # of a ready controller: bounds and the like, which `init` hands on
    period: float | None = None  # the `dt` that it assumes
    hold = 1  # steps of the environment in that period, for which each action is held
    has_margins = False  # it is a feedback law with gains, whose loops can be pulsed
    most_trials = 0  # episodes that `fit_to_plant` may play
    acts_theta = False  # the action is θ itself, as on a test function

    def theta(self, coordinates: Array) -> Array:
        """Return parameters in their own units; the last axis is the parameter."""
        raise NotImplementedError

    def coordinates(self, theta: Array) -> Array:
        """Return the coordinates of θ. This is the inverse of `theta`."""
        raise NotImplementedError

    def derivatives(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the first and the second derivative of each entry of θ by its coordinate."""
        raise NotImplementedError

    def weight_units(self) -> Array | float:
        """Return the first derivatives if θ holds a network's weights, in which the baselines' sizes are given."""
        return self.derivatives(np.zeros(self.size))[0] if self.defaults.search.is_network else 1.0

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and the highest coordinates."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def most_stretch(self) -> Array | None:
        """Return the factor by which each coordinate's scale may be too small, or None if the scales are known."""
        return None

    def least_probe(self, coordinates: Array) -> Array | None:
        """Return how far each coordinate must move from here to change a whole number, or None if there are none."""
        return None

    def fit_to_plant(self, trace: Trace, play: Callable[[Parameterisation, bool], Trace | None]) -> Adjustment | None:
        """Return the adjustment that the start's first short episode calls for, if any.

        `play(parameterisation, explore)` gives that episode again under another one, or None if it fails.
        """
        return None

    def stepped_every(self, dt: float) -> Parameterisation | None:
        """Return it for an environment with steps of `dt`, or None if its `period` is no whole number of those."""
        return self

    def adjusted(self, values: Array) -> Parameterisation:
        """Return a copy with an `Adjustment`'s values."""
        raise NotImplementedError

    def action_limits(self) -> tuple[Array, Array]:
        """Return the lowest and highest value that it gives each entry of the flat action."""
        return Flat(self.spaces.action).limits()

    def answers_to(self, thetas: Array, observations: Array, changes: Array) -> Array:
        """Return how its flat actions would change if the last of these flat observations did, were there no limits.

        The first axis of the result counts the θ, and one whose law fails gets NaN. The last axis of `changes` and of
        the result counts separate changes. It needs `has_margins`.
        """
        raise NotImplementedError

    def normaliser(self, moments: Moments | None) -> Normaliser | None:
        """Return the normaliser to use, given the observations so far."""
        return None

    def lockstep_policy(
        self, thetas: Array, normaliser: Normaliser | None, noise: ActionNoise | None
    ) -> LockstepPolicy:
        """Return the policy that acts for single environments in lockstep. Noise needs `defaults.explores`."""
        raise NotImplementedError

    def batched_policy(
        self, thetas: Array, normaliser: Normaliser | None, fail: Fail, noise: ActionNoise | None
    ) -> BatchedPolicy:
        """Return the policy that acts for a batched simulator or a model, with one row for each θ."""
        raise NotImplementedError

    def features(self, observations: Array) -> Array:
        """Return what the normaliser is taken over, for each row of flat observations."""
        return observations

    def jacobian(self, theta: Array, normaliser: Normaliser | None, features: Array) -> Array:
        """Return how each output changes with each coordinate, for each row of features. It needs `layers`."""
        raise NotImplementedError

    def overshoot(self, theta: Array, normaliser: Normaliser | None, features: Array) -> float:
        """Return how far beyond their bounds the actions for some rows of features lie before they are clipped.

        It is their mean distance as a share of their range, or 0 unless they are saturated.
        """
        return 0.0

    def share_at_limits(self, actions: Array) -> float:
        """Return the share of these flat actions that lie on a limit. Choices and whole numbers are left out."""
        low, high = self.action_limits()
        is_real = np.zeros(len(low), dtype=bool)
        for leaf in Flat(self.spaces.action).leaves:
            is_real[leaf.place] = np.dtype(leaf.space["dtype"]).kind == "f"
        at_limits = ((actions <= low) | (actions >= high))[:, is_real & (low < high)]
        return float(at_limits.mean()) if at_limits.size else 0.0

    def follows_observations(self) -> bool:
        """Return whether its normaliser has anything to learn from the episodes."""
        return False

    def taken_for_rounding(self, moments: Moments) -> list[int]:
        """Return the features that its normaliser ignores although they have varied."""
        return []

    def player(self, theta: Array, normaliser: Normaliser | None) -> Callable[..., Any]:
        """Return a function from observation to action, for one episode. It draws nothing."""
        raise NotImplementedError

    def drawing_player(self, theta: Array, normaliser: Normaliser | None, seed: int) -> Callable[..., Any]:
        """Return one that draws its actions as an episode with that seed does. It needs `is_stochastic`."""
        raise NotImplementedError

    def parameters(self, theta: Array) -> dict[str, Any]:
        """Return the parameters by name, where they have names."""
        return {}

    def labels(self) -> list[str]:
        """Return a name for each entry of θ, if they are few gains that a person would follow."""
        return []

    def other_forms(self, theta: Array) -> dict[str, Any]:
        """Return the same parameters as other tools take them, for the summary."""
        return {}

    def identity(self) -> list[Any]:
        """Return plain data that would differ if a resumed run were given another parameterisation."""
        return [self.name]

    def stored(self, candidate: Candidate) -> dict[str, Any]:
        """Return this kind's own part of a policy file."""
        raise NotImplementedError


class PolicyParts(NamedTuple):
    """What a `Policy` is made of."""

    parameterisation: Parameterisation
    candidate: Candidate
    origin: Mapping[str, Any]  # the environment that it was tuned in, as far as a file can say


class PolicyRequest(NamedTuple):
    """What a parameterisation is made from, for a new run."""

    policy: Any  # a name or a Controller
    env: Any  # unwrapped, for what it says of itself
    dt: float | None  # the time between two actions, if the environment states one
    spaces: Spaces
    kwargs: Mapping[str, Any]
    start: PolicyParts | None
    uses_masks: bool
    is_stochastic: bool
    rng: np.random.Generator


class Kind(NamedTuple):
    """One row of the table of policy kinds."""

    examples: tuple[str, ...]  # of its names
    has_name: Callable[[str], bool]
    make: Callable[[PolicyRequest], Parameterisation]
    load: Callable[
        [str, Spaces, Mapping[str, Any], Any], tuple[Parameterisation, Candidate]
    ]  # name, spaces, file, controller
    takes_kwargs: bool = False
    is_network: bool = False  # so it can take masks, and draw its actions
