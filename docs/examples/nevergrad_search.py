"""An optimiser of another library, as `algo`. Needs `pip install nevergrad`."""

import nevergrad as ng
import numpy as np

import sa_control as sa


class Nevergrad:
    def __init__(self, start, seed):
        space = ng.p.Array(init=start)
        space.random_state = np.random.RandomState(seed)  # so that a resumed run replays it exactly
        self.optimiser = ng.optimizers.TBPSA(space, num_workers=8)
        self.x = start

    def ask(self):
        self.candidates = [self.optimiser.ask() for _ in range(8)]
        return [each.value for each in self.candidates]

    def tell(self, costs):
        for candidate, cost in zip(self.candidates, costs, strict=True):
            self.optimiser.tell(candidate, cost)
        self.x = self.optimiser.recommend().value


if __name__ == "__main__":
    result = sa.tune("CartPole-v1", algo=Nevergrad, seed=0)
    print(f"{result.algo}: {result.mean_return:.0f} after {result.steps:,} steps")
