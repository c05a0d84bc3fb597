"""Pulse tests of a policy in all its variants, played through the budget."""

from __future__ import annotations

from collections.abc import Sequence

from sa_control.control.margins.margins import Margins, weakest
from sa_control.control.margins.pulse_test import Diverged, NotKnown, PulseTest, pulse_obstacle
from sa_control.control.margins.survey import survey, unmeasured
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Candidate, Parameterisation, Trace
from sa_control.core.rollout.episodes import Episode, Pulse
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.description import EnvDescription


def not_known(reason: str) -> Margins:
    """Return margins that have not been measured."""
    return Margins(note=reason[:1].upper() + reason[1:])


def action_names(parameterisation: Parameterisation, description: EnvDescription) -> list[str]:
    """Return a name for each loop."""
    return Flat(parameterisation.spaces.action).names("action", description.metadata.get("action_names", []))


class Pulser:
    """A pulsed episode that fails leaves the margins unknown, and does not stop the run."""

    def __init__(self, budget: Budget, description: EnvDescription) -> None:
        self._budget = budget
        self._description = description
        self._runner = budget.dispatcher.runner

    def test(self, policy: Candidate, seed: int, variant: int, baseline: Episode) -> PulseTest:
        """Return the test of a traced episode, or raise `NotKnown`."""
        horizon = max(self._budget.horizon, len(baseline.rewards))  # a score's episodes may outlast the cap

        def play(pulse: Pulse) -> Trace:
            more = {"variant": variant, "horizon": horizon, "pulse": pulse, "trace": True}
            batch = self._budget.batch(policy.theta[None], [seed], None, **more)
            return _trace_of(self._budget.play("a pulse test", batch, may_fail=True)[0])

        return PulseTest(
            self._runner.parameterisation, _trace_of(baseline), play, self._description.dt, self._description.metadata
        )

    def margins(self, policy: Candidate, seed: int, baselines: Sequence[Episode]) -> Margins:
        """Return the policy's margins, given its traced episode on this seed in each variant."""
        if reason := pulse_obstacle(self._runner.parameterisation, self._budget.horizon):
            return not_known(reason)
        names = action_names(self._runner.parameterisation, self._description)
        loops: dict[tuple[str, str], Margins] = {}
        for variant, baseline in enumerate(baselines):
            try:
                found = survey(self.test(policy, seed, variant, baseline))
            except NotKnown as error:
                found = [unmeasured(error)] * len(names)
            loops |= {
                (self._budget.goal.variants[variant], name): each for name, each in zip(names, found, strict=True)
            }
        return weakest(loops) if loops else not_known("there is no action.")


def _trace_of(episode: Episode) -> Trace:
    if episode.trace is not None:
        return episode.trace
    if episode.failure and episode.failure.diverged:
        raise Diverged("its numbers overflow.")
    raise NotKnown("its episode failed.")
