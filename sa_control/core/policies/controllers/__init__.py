"""Control laws with named gains: the user's own, the ready ones, and torch modules."""
