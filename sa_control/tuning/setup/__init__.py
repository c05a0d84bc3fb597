"""From the caller's arguments to a run, new or resumed."""
