"""The episodes of a score, which go on beyond our own cap if the environment ends them by itself."""

from __future__ import annotations

from typing import Any

from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.budget import Budget

LONGEST_EPISODE = 50_000  # steps, beyond which one is taken for endless; a year of quarter hours fits
_ROOM = 2  # times the longest episode so far, for the next ones


def whole_episodes(
    budget: Budget, is_capped: bool, occasion: str, policy: Candidate, seeds: list[int], **more: Any
) -> list[list[Episode]]:
    """Play one policy in each variant. If the cap cuts an episode that has an end, play them all again, for longer."""
    state = budget.state
    while True:
        horizon = max(budget.horizon, state.scoring_steps)
        by_variant = budget.episodes_of(occasion, policy, seeds, horizon=horizon, **more)
        cut = [
            (variant, seed)
            for variant, episodes in enumerate(by_variant)
            for seed, episode in zip(seeds, episodes, strict=True)
            if episode.ended == "cut"
        ]
        if not (is_capped and cut) or state.is_endless or horizon >= LONGEST_EPISODE:
            return by_variant
        variant, seed = cut[0]
        batch = budget.batch(policy.theta[None], [seed], policy.normaliser, variant=variant, horizon=LONGEST_EPISODE)
        with budget.apart():
            (long,) = budget.play(occasion, batch, may_fail=True)
        if long.failure or long.ended == "cut":
            state.is_endless = True
            return by_variant
        state.scoring_steps = min(LONGEST_EPISODE, _ROOM * max(horizon, len(long.rewards)))
