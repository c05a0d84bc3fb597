"""The loop of a run, and the interfaces of its parts."""
