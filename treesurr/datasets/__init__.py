"""Data to learn from: a real trial and simulated ones."""
