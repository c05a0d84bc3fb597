"""Searches as a user writes them. Subprocesses import them as `own_searches:Nudge`."""

import numpy as np


class Nudge:
    """Steps to the mean of the better half of some Gaussian probes, and insists on turns of ask and tell."""

    def __init__(self, start, seed):
        self.x, self.rng, self.points = start, np.random.default_rng(seed), None

    def ask(self):
        assert self.points is None
        self.points = self.x + 0.4 * self.rng.standard_normal((6, len(self.x)))
        return self.points

    def tell(self, costs):
        self.x, self.points = self.points[np.argsort(costs)[:3]].mean(axis=0), None


class Unseeded(Nudge):
    def __init__(self, start, seed):
        super().__init__(start, None)
