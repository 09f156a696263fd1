"""Running the four fits on one table: the choice of model, the held-out scores and their baselines."""
