"""Ask and tell around a slow experiment. The state is on disk while you measure, so the program may end."""

from pathlib import Path

import numpy as np

import sa_control as sa

STATE = Path("experiment.json")


def measure(temperature, flow):  # stands in for a day in the laboratory; lower is better
    return (
        (temperature - 3) ** 2
        + 2 * (flow - 1) ** 2
        + (temperature - 3) * (flow - 1)
        + np.random.default_rng().normal(0, 1e-3)
    )


if not STATE.exists():
    sa.optimizer("2rdsa-simplex-dp", [2.0, 2.0], bounds=[(0, 5), (0, 3)], probe_size=0.2, seed=0).save(STATE)

for _ in range(6):
    optimizer = sa.load_optimizer(STATE)
    probes = optimizer.ask()
    optimizer.save(STATE)
    values = [measure(*point) for point in probes.points]

    optimizer = sa.load_optimizer(STATE)  # later, perhaps in another process
    optimizer.tell(values)
    optimizer.save(STATE)
print("best settings:", optimizer.x.round(1))
