"""From text in any encoding to UTF-8."""

from __future__ import annotations

import codecs
import re

from keras_tsad._messages import warn
from keras_tsad._reading.refusals import Unsettled

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    if encoding := encoding or marked_encoding(data[:4096]):
        try:
            return data.decode(encoding).lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"It cannot be read as {encoding} ({error}). Name another in the option `encoding`."
            ) from None
    if b"\0" in data[:4096]:
        raise ValueError("It is not text, gzip, zip, Parquet, Excel or .npy.")
    try:
        return data if data.isascii() else data.decode().encode()
    except UnicodeDecodeError:
        # Western text has its accents singly; whole words of them mean another alphabet.
        if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
            raise Unsettled(
                "It is neither UTF-8 nor Western text. Name its code page with the option "
                "`encoding`, such as 'cp1251' or 'shift_jis'.",
                encoding="latin-1",
            ) from None
    warn("Not UTF-8, so read as Windows-1252. If names look wrong, set the option `encoding`.")
    return data.decode("cp1252").encode()
