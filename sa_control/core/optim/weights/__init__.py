"""The search for a network's weights, under `auto` and the Newton methods."""
