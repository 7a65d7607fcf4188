"""The errors that callers may want to tell from bad input, which raises `ValueError`."""

__all__ = ["DivergedError", "NotFittedError"]


class NotFittedError(RuntimeError, ValueError):
    """The detector was used before `fit`."""


class DivergedError(RuntimeError, ValueError):
    """Training blew up. The detector is back in the state it had before that `fit`."""


class _UnsupportedError(NotImplementedError, ValueError):
    """A method of Keras that makes no sense for a detector."""
