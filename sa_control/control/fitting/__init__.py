"""From a log to a process model, the alternatives that the log cannot rule out, and a job that serves them all."""
