"""Users' files, and tables of examples."""
