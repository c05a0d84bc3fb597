"""What a user can ask for, as keywords, flags or a config file."""
