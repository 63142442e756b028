"""Choose the method for a task, schedule its subproblems, and keep its checkpoints and its deadline."""
