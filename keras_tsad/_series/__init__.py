"""From what users pass to checked rows, and what those rows reveal."""
