"""Parameters to actions: spaces, the normaliser, networks and controllers."""
