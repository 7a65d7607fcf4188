"""From scores to flags, events and pictures."""
