"""Transforms: from centred rows to the values that scorers see. Each part is one file."""
