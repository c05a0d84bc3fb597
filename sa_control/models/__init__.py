"""The surrogate: models fitted to recorded steps, in which a search can probe without real episodes."""
