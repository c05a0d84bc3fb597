"""The ready controllers: PID, state feedback and a constant action."""
