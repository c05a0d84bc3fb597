"""A model of the plant, fitted to recorded steps, in which episodes can be imagined."""
