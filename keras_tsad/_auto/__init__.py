"""The parts of `AutoDetector`, and how it chooses them from the data."""
