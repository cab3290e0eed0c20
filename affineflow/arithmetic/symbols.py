"""Names of noise symbols: `label`, or `label@identity`."""

import secrets

from affineflow.errors import InputError


def label_of(name: str) -> str:
    """Return the part of a symbol's name that tables show.

    Args:
        name: A symbol's name, `label` or `label@identity`.
    """
    return name.partition("@")[0]


def fresh_symbol(label: str) -> str:
    """Return a name with this label that no other symbol has, in this process or any other.

    Args:
        label: What tables show for the symbol. It must not be empty or hold "@".
    """
    if not isinstance(label, str) or not label or "@" in label:
        raise InputError(f"A symbol's label must be a non-empty string without '@', not {label!r}")
    # The system's entropy, unlike a counter or a seeded generator, is not inherited by a forked worker.
    return f"{label}@{secrets.token_hex(12)}"
