"""Tasks on which the usual episode misleads, or the signal is weak or clipped away. All are written as returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import expit

Law = Callable[[Any], Any]


class RiskyFunction(NamedTuple):
    """A cost that is `usual(x)`, plus `loss` with the chance `chance(x)`, plus a little Gaussian noise."""

    usual: Callable[[Any], float]
    chance: Callable[[Any], float]
    loss: float
    x0: list[float]
    bounds: Any
    budget: int  # in which the best usual point would meet about 200 losses
    noise: float = 0.05

    def mean(self, x: Any) -> float:
        return self.usual(x) + self.loss * self.chance(x)

    def measure(self, x: Any, rng: np.random.Generator) -> float:
        return self.usual(x) + self.loss * (rng.random() < self.chance(x)) + self.noise * rng.normal()


class Courier(gym.Env[Any, Any]):
    """A parcel goes ten legs. Speed pays, and a crash, whose chance grows with its square, costs far more."""

    observation_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)  # the share of the way that is done
    action_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)
    legs = 10

    def __init__(self, chance: float, loss: float) -> None:
        """`chance` is that of a crash in a whole episode at full speed."""
        self.chance = chance
        self.loss = loss

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.leg = 0
        return np.zeros(1), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        pay, chance = self.pay_and_chance(self.leg, float(action[0]))
        has_crashed = bool(self.np_random.random() < chance)
        self.leg += 1
        return np.array([self.leg / self.legs]), pay - self.loss * has_crashed, has_crashed, self.leg == self.legs, {}

    def pay_and_chance(self, leg: int, speed: float) -> tuple[float, float]:
        return speed, self.chance / self.legs * speed**2

    def mean_return(self, law: Law) -> float:
        """Exactly, so that no score has to meet the losses."""
        total, alive = 0.0, 1.0
        for leg in range(self.legs):
            pay, chance = self.pay_and_chance(leg, float(law(np.array([leg / self.legs]))[0]))
            total += alive * (pay - self.loss * chance)
            alive *= 1 - chance
        return total

    def rules(self) -> tuple[Law, list[Law]]:
        """The policy with the best median, and simple ones among which is that with the best mean."""
        return lambda _: [1.0], [lambda _, speed=speed: [speed] for speed in np.linspace(0, 1, 101)]


class Underwriter(gym.Env[Any, Any]):
    """One step: take a share of two contracts, given their region's risk. A larger first one fails more often."""

    observation_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)
    action_space = gym.spaces.Box(0.0, 1.0, (2,), np.float64)

    def __init__(self, chance: float, loss: float) -> None:
        """`chance` is that of a failure with the whole first contract, in a region of average risk."""
        self.chance = chance
        self.loss = loss

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.risk = self.np_random.random()
        return np.array([self.risk]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        pay, chance = self.pay_and_chance(self.risk, action)
        return np.array([self.risk]), pay - self.loss * (self.np_random.random() < chance), True, False, {}

    def pay_and_chance(self, risk: float, shares: Any) -> tuple[float, float]:
        return float(shares[0] - (shares[1] - 0.7) ** 2), float(self.chance * (0.5 + risk) * shares[0] ** 2)

    def mean_return(self, law: Law) -> float:
        outcomes = [self.pay_and_chance(risk, law(np.array([risk]))) for risk in (np.arange(50) + 0.5) / 50]
        return float(np.mean([pay - self.loss * chance for pay, chance in outcomes]))

    def rules(self) -> tuple[Law, list[Law]]:
        def best(seen: Any) -> list[float]:
            return [min(1.0, 1 / (2 * self.loss * self.chance * (0.5 + seen[0]))), 0.7]

        return lambda _: [1.0, 0.7], [best]


class Charger(gym.Env[Any, Any]):
    """Five steps of charging. More current always pays, and wears out a cell with a chance that grows exponentially."""

    observation_space = gym.spaces.Box(0.0, 1.0, (2,), np.float64)  # the share of the time that is gone, and its square
    action_space = gym.spaces.Box(0.0, 4.0, (1,), np.float64)
    steps = 5
    chance = 1 / 150  # in a whole episode at the full current
    loss = 4000

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.done = 0
        return self.seen(0), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        pay, chance = self.pay_and_chance(float(action[0]))
        self.done += 1
        reward = pay - self.loss * (self.np_random.random() < chance)
        return self.seen(self.done), reward, False, self.done == self.steps, {}

    def seen(self, done: int) -> Any:
        return (done / self.steps) ** np.array([1, 2])

    def pay_and_chance(self, current: float) -> tuple[float, float]:
        return math.log1p(current), self.chance / self.steps * math.exp(current - 4)

    def mean_return(self, law: Law) -> float:
        outcomes = [self.pay_and_chance(float(law(self.seen(done))[0])) for done in range(self.steps)]
        return sum(pay - self.loss * chance for pay, chance in outcomes)

    def rules(self) -> tuple[Law, list[Law]]:
        return lambda _: [4.0], [lambda _, current=current: [current] for current in np.linspace(0, 4, 101)]


class Ferry(gym.Env[Any, Any]):
    """One step: stay in port or sail, given the wind. Sailing pays, and may end in a wreck if the wind is strong."""

    observation_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)
    chance = 1 / 15  # for a ferry that always sails
    loss = 60

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.wind = self.np_random.random()
        return np.array([self.wind]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        is_wrecked = self.np_random.random() < self.chance_in(self.wind)
        return np.array([self.wind]), float(action * (1 - self.loss * is_wrecked)), True, False, {}

    def chance_in(self, wind: float) -> float:
        return 4 * self.chance * wind**3

    def mean_return(self, law: Law) -> float:
        winds = (np.arange(200) + 0.5) / 200
        return float(np.mean([law(np.array([wind])) * (1 - self.loss * self.chance_in(wind)) for wind in winds]))

    def rules(self) -> tuple[Law, list[Law]]:
        return lambda _: 1, [lambda seen: int(self.loss * self.chance_in(seen[0]) < 1)]


class RiskyEnv(NamedTuple):
    make: Callable[[], Any]
    episodes: int  # in which the best usual policy would meet about 200 losses


class Bakery(gym.Env[Any, Any]):
    """The oven could bake 3,000 loaves a day, and about a hundred sell. What is left over is thrown away at a cost."""

    observation_space = gym.spaces.Box(0.0, 200.0, (1,), np.float64)  # the forecast
    action_space = gym.spaces.Box(0.0, 3000.0, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.day = 0
        self.forecast = self.np_random.uniform(40, 160)
        return np.array([self.forecast]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        baked = float(action[0])
        sold = min(baked, self.np_random.poisson(self.forecast))
        self.day += 1
        self.forecast = self.np_random.uniform(40, 160)
        return np.array([self.forecast]), sold - 0.4 * baked - 0.01 * (baked - sold) ** 2, False, self.day == 15, {}


class Haystack(gym.Env[Any, Any]):
    """One step, whose action should follow two of many features. Each update sees a single observation."""

    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)

    def __init__(self, features: int = 30) -> None:
        self.observation_space = gym.spaces.Box(-1.0, 1.0, (features,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.seen = self.np_random.uniform(-1, 1, self.observation_space.shape)
        return self.seen, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return self.seen, -(float(action[0] - (self.seen[3] - self.seen[-1]) / 2) ** 2), True, False, {}


def _wall(x: Any) -> float:
    return 0.1 * float(expit(12 * (x[0] - 1.2)))


# By name, with whether no default was chosen on it.
RARE_LOSSES: dict[str, tuple[RiskyFunction | RiskyEnv, bool]] = {
    "furnace, 1 in 50": (
        RiskyFunction(
            lambda x: -x[0] + (x[1] - 1) ** 2,
            lambda x: 0.02 * (x[0] / 3) ** 3,
            600,
            [0.5, 0],
            [(0, 3), (-3, 3)],
            10_000,
        ),
        False,
    ),
    "six dials, 1 in 20": (
        RiskyFunction(
            lambda x: float(np.sum((x - 1) ** 2)), lambda x: 0.05 * expit(2 * (x.sum() - 5)), 200, [-1] * 6, None, 4500
        ),
        False,
    ),
    "narrow gap, 1 in 20": (
        RiskyFunction(
            lambda x: -x[0] + (x[1] - 0.3) ** 2 + (x[2] - 0.6) ** 2,
            lambda x: 0.05 * x[0] ** 2,
            20,
            [0.1, 0.5, 0.5],
            [(0, 1)] * 3,
            4000,
        ),
        False,
    ),
    "courier, 1 in 30": (RiskyEnv(lambda: Courier(1 / 30, 900), 6000), False),
    "underwriter, 1 in 20": (RiskyEnv(lambda: Underwriter(1 / 20, 80), 4000), False),
    "overclocking, 1 in 10": (
        RiskyFunction(lambda x: (x[0] - 2) ** 2 + 2 * (x[1] + 1) ** 2, _wall, 80, [0, 0], [(-2, 2.5), (-3, 3)], 2000),
        True,
    ),
    "leverage, 1 in 200": (
        RiskyFunction(
            lambda x: -math.sqrt(x[0] + 0.1) + (x[1] - 2) ** 2 / 4 + (x[2] - x[1]) ** 2 / 4,
            lambda x: 0.005 * (x[0] / 10) ** 2,
            2000,
            [1, 1, 1],
            [(0, 10), (0, 5), (0, 5)],
            40_000,
        ),
        True,
    ),
    "ferry, 1 in 15": (RiskyEnv(Ferry, 3000), True),
    "charger, 1 in 150": (RiskyEnv(Charger, 30_000), True),
}


class AwkwardTask(NamedTuple):
    """An environment with no known best policy, which is judged by its return."""

    make: Callable[[], Any]
    steps: int
    held_out: bool
    scoring_episodes: int = 500


def _from(package: str, env_id: str, **kwargs: Any) -> Callable[[], Any]:
    return lambda: gym.make(f"{package}:{env_id}", disable_env_checker=True, **kwargs)


AWKWARD = {
    "bakery": AwkwardTask(Bakery, 60_000, False),
    "haystack": AwkwardTask(Haystack, 12_000, False, 2000),
    "Newsvendor-v0": AwkwardTask(_from("or_gymnasium", "Newsvendor-v0"), 100_000, True),
    "InvManagement-v1": AwkwardTask(_from("or_gymnasium", "InvManagement-v1"), 60_000, True, 100),
    "Cont-CC-PermExDc-v0": AwkwardTask(
        _from("gym_electric_motor", "Cont-CC-PermExDc-v0", max_episode_steps=200, visualization=()), 30_000, True, 20
    ),
    "Blackjack-v1": AwkwardTask(lambda: gym.make("Blackjack-v1"), 60_000, True, 5000),
}
