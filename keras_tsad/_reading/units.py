"""Units written after numbers, and their prefixes."""

from __future__ import annotations

_DECIMAL = {"n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3}
_LARGE = {"M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_BINARY = {f"{letter}i": 1024.0 ** (power + 1) for power, letter in enumerate("KMGTP")}
_PREFIXES = {**_BINARY, **_LARGE, **_DECIMAL}
_BASES = {
    *("B", "b", "bit", "bps", "s", "W", "Wh", "VA", "var", "VAr", "V", "A", "Ah", "Hz", "Pa"),
    *("bar", "g", "m", "l", "L", "J", "N", "Nm", "Ω", "S"),
}
_BARE = {"k": 1e3, "K": 1e3, "Mil": 1e6, "M": 1e6, "Bil": 1e9, "G": 1e9, "Tri": 1e12}
_SECONDS = {"sec": 1, "min": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86_400, "day": 86_400}
_SECONDS |= {"week": 604_800, "year": 31_536_000}


def in_base(unit: str) -> tuple[float, str]:
    """A unit as a multiple of its base.

    >>> in_base("MiB/s"), in_base("mins"), in_base("°C")
    ((1048576.0, 'B/s'), (60.0, 's'), (1.0, '°C'))
    """
    head, slash, rest = unit.partition("/")
    if (name := head.removesuffix("s")) in _SECONDS:
        return float(_SECONDS[name]), f"s{slash}{rest}"
    if head in _BARE:
        return _BARE[head], slash + rest
    # As in Grafana's "1.2K req/s".
    first, space, others = unit.partition(" ")
    if space and first in _BARE:
        return _BARE[first], others
    for prefix, factor in _PREFIXES.items():
        if head not in _BASES and head.startswith(prefix) and head[len(prefix) :] in _BASES:
            return factor, unit[len(prefix) :]
    return 1.0, unit
