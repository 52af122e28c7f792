"""Classifiers, trained on a table."""
