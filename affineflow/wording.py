"""Counts and lists in sentences."""

from collections.abc import Sequence


def counted(count: int, thing: str, things: str = "") -> str:
    return f"{count:,} {thing if count == 1 else things or thing + 's'}"


def joined(parts: Sequence[str]) -> str:
    """Return such as "a, b and c"."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def capitalised(clause: str) -> str:
    return clause[:1].upper() + clause[1:]
