"""Runs that stop at a tolerance, and what can be said of the points that they stop at."""
