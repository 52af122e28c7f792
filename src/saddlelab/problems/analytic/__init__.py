"""Fields with a formula and a known solution."""
