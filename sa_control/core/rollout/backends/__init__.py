"""Where episodes can be played outside this process."""
