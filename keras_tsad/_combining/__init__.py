"""Combiners: from the errors of scorers to one score, and each sensor's share of it."""
