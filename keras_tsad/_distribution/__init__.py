"""Each sensor's distribution on each row: the normal band, and a second way to raise an alarm."""
