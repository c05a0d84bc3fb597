"""Many runs: over environments, methods and seeds."""
