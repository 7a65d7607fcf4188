"""Planning, crops, epochs and calibration. Nothing here knows a detector."""
