"""`AutoDetector`'s preset, which chooses its parts from the data."""
