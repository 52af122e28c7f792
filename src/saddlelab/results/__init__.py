"""The files that hold a result."""
