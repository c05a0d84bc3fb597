"""Stochastic approximation on plain vectors. A search plans points, is told their values, and always minimises."""
