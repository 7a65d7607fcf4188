"""`scan`: the anomalies of one series that has no clean part to train on."""
