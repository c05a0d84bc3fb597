"""What a run does once it has stopped: the final score and the result."""
