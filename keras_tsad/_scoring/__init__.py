"""Scoring, streaming, steering and exporting a fitted graph. Nothing here knows a detector."""
