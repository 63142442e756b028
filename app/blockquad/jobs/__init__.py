"""One run from start to finish, with its plan, checkpoints, deadline and progress."""
