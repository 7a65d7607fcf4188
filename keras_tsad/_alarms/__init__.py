"""From scores and readings to flags and events."""
