"""Scorers: each sensor's squared error on each row. Each part is one file."""
