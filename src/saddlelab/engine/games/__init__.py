"""Users' own games, made fast: batched, traced and compiled."""
