"""From the bytes of a file to a DataFrame of sensors."""
