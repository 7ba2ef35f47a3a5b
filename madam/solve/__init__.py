"""Finding the baselines: the equation from timelines, its solution, checkpoints and split-mode."""
