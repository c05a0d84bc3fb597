"""What a run plays once it has stopped: the final score, and the ranges of the gains."""
