"""The pipeline, its calibration, and the presets that give a detector its parts."""
