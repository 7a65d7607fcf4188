"""The parts of a detector, and the ways to put them together."""
