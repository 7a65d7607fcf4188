"""The `keras-tsad` command: parsing and printing only."""

from keras_tsad.cli._main import main

__all__ = ["main"]
