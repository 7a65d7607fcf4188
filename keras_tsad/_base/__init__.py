"""The classes between `keras.Model` and `Detector`, each with one side of its contract."""
