"""The leaderboard: every method tuned alike on every problem, and then ranked."""
