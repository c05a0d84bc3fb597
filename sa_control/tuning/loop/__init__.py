"""What a run does again and again: probe, step, check and confirm."""
