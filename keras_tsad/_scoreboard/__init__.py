"""Detectors against a folder of labelled series: what `keras-tsad benchmark` runs."""
