"""Moving the search by real probes."""
