"""What every run needs. It imports nothing from the other rings."""
