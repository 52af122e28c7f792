"""Reads users' matrices and tables."""
