"""What a problem is made of, and what every other package needs."""
