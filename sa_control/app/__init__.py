"""What users call. It chooses a run's parts, and may import every ring."""
