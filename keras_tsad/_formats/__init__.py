"""The saved forms of models and streams, and the migrations of older ones."""
