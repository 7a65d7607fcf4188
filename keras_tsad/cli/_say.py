"""One line on standard error. Imports nothing heavy."""

import re
import sys

from keras_tsad._terminal import printable

_OPTION = re.compile(r"(?P<verb>set )?(?P<the>[Tt]he) option `(?P<name>\w+)`(?P<off> to False)?")


def _as_flag(option: re.Match[str]) -> str:
    flag = option["name"].replace("_", "-")
    return (
        f"use --no-{flag}"
        if option["off"]
        else f"{option['verb'] or ''}{option['the']} option --{flag}"
    )


def say(kind: str, message: object) -> None:
    """Options are named as the command spells them."""
    line = printable(_OPTION.sub(_as_flag, " ".join(str(message).split())))
    print(f"keras-tsad: {kind}: {line}", file=sys.stderr, flush=True)
