"""Crops, optimizers, the epoch loop and calibration. Nothing here knows a detector."""
