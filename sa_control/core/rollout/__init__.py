"""(Parameters, seed) to a return: episodes, local workers and clusters."""
