"""A neural model of the steps, for tuning a network: linear regressions, with features that small networks learn."""
