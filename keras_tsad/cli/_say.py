"""One line on standard error. Imports nothing heavy."""

import sys


def say(kind: str, message: object) -> None:
    print(f"keras-tsad: {kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)
