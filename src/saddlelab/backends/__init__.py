"""The ways to take a step, from C down to the reference, and the guard that holds them to it."""
