"""The tuner inside your own code: one update at a time, scored your way."""

import sa_control as sa

with sa.Tuner("Acrobot-v1", seed=0, workers=1) as tuner:
    while tuner.steps < 15_000:
        row = tuner.step()
        if tuner.updates % 4 == 0:
            score = sa.evaluate(tuner.policy, episodes=3)
            print(f"{tuner.steps:6} steps: δ = {row['probe_size']:.2f}, return {score.mean_return:.0f}")
    print(tuner.history[["steps", "mean_return", "probe_size"]].tail())
