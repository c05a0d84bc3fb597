"""Tune a PID loop on a lag with dead time, from cautious gains."""

import sa_control as sa

result = sa.tune(
    "SA/Process-v0",
    env_kwargs={"lag": 8.0, "dead_time": 3.0},
    policy="pid",
    policy_kwargs={"kp": 0.2, "ki": 0.02, "kd": sa.Parameter(0.1, high=5, log=True), "error_index": 0},
    max_episodes=200,
    seed=0,
)
print(result.parameters)
print(f"return {result.mean_return:.1f}, at first {result.history['median_return'][0]:.1f}")
print("each gain can move within", result.sensitivity.ranges)
print("trade-offs:", result.sensitivity.trade_offs)
