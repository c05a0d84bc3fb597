"""Searches that only ask and are told: a user's own, and the baselines."""
