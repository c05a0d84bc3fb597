"""Stochastic approximation on vectors. Everything here minimises."""
