"""`Game`: a problem made of the user's own players, losses and data."""
