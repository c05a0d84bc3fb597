"""From a log to a process model, the rivals that the log cannot rule out, and a job that serves them all."""
