"""The searches on a plain noisy function: `minimize`, and ask/tell."""
