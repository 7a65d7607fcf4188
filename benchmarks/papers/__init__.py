"""The four papers' tables, with `from_paper`: one module for each."""
