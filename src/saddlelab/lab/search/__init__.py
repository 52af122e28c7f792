"""A search for the best settings, on Optuna."""
