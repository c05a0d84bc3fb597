"""Comparisons, the published tables, plots and reports."""
