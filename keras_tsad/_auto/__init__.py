"""The parts of `AutoDetector`."""
