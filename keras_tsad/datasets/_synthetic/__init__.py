"""A generator of labelled series: a background, harmless changes, faults and rounding."""
