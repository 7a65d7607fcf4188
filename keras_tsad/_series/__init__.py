"""From what users pass to checked rows, with their stamps and runs, and what those rows reveal."""
