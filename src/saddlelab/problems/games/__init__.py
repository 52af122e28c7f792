"""Games over mixed strategies."""
