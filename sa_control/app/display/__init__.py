"""What a person sees while a command or a run goes on."""
