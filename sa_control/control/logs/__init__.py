"""Logs as they are really saved, read into one evenly sampled input and its output."""
