"""Pulse tests of a policy in all its variants, played through the budget."""

from __future__ import annotations

from collections.abc import Sequence

from sa_control.margins.margins import Margins, weakest
from sa_control.margins.pulse_test import Diverged, NotKnown, PulseTest, obstacle
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import Candidate
from sa_control.rollout.episodes import Episode, Pulse
from sa_control.tuning.loop.budget import Budget
from sa_control.tuning.setup.description import EnvDescription


def not_known(reason: str) -> Margins:
    """Return margins that have not been measured."""
    return Margins(note=reason[:1].upper() + reason[1:])


class Pulser:
    """A pulsed episode that fails leaves the margins unknown, and does not stop the run."""

    def __init__(self, budget: Budget, description: EnvDescription) -> None:
        self._budget, self._description, self._runner = budget, description, budget.dispatcher.runner

    def test(self, policy: Candidate, seed: int, variant: int, baseline: Episode) -> PulseTest:
        """Return the test of a traced episode, or raise `NotKnown`."""
        horizon = max(self._budget.horizon, len(baseline.rewards))  # a score's episodes may outlast the cap

        def play(pulse: Pulse) -> Episode:
            more = {"variant": variant, "horizon": horizon, "pulse": pulse, "trace": True}
            batch = self._budget.batch(policy.theta[None], [seed], None, **more)
            return self._budget.play("a pulse test", batch, may_fail=True)[0]

        return PulseTest(
            self._runner.parameterisation, baseline, play, self._description.dt, self._description.metadata
        )

    def margins(self, policy: Candidate, seed: int, baselines: Sequence[Episode]) -> Margins:
        """Return the policy's margins, given its traced episode on this seed in each variant."""
        if reason := obstacle(self._runner.parameterisation, self._budget.horizon):
            return not_known(reason)
        actions = Flat(self._runner.parameterisation.spaces.action)
        names, loops = actions.names("action", self._description.metadata.get("action_names", [])), {}
        for variant, baseline in enumerate(baselines):
            for action, name in enumerate(names):
                try:
                    found = self.test(policy, seed, variant, baseline).margins(action)
                except NotKnown as error:
                    found = Margins(stable=False if isinstance(error, Diverged) else None, note=str(error))
                loops[self._budget.goal.variants[variant], name] = found
        return weakest(loops) if loops else not_known("there is no action.")
