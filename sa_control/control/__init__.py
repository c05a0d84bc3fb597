"""Control engineering: the ready controllers, margins, the step test, rigs and logs."""
