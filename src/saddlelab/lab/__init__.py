"""Jobs, grids, searches and leaderboards: plain objects in, results out."""
