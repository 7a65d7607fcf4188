"""One line on standard error. Imports nothing heavy."""

import sys

from keras_tsad._terminal import printable


def say(kind: str, message: object) -> None:
    line = printable(" ".join(str(message).split()))
    print(f"keras-tsad: {kind}: {line}", file=sys.stderr, flush=True)
