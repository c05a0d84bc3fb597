"""The episodes beside the updates: calibration, checks of the policy, and the target's confirmation."""
