"""The tuner, its settings and the run folder."""
