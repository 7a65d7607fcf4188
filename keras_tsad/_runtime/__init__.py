"""Running, exporting and storing a fitted graph. Nothing here knows a detector."""
