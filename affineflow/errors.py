"""The package's exceptions and warnings."""

import difflib
from collections.abc import Iterable


class AffineFlowError(Exception):
    """The root of the package's exceptions."""


class InputError(AffineFlowError, ValueError):
    """An argument, a table or a file is wrong. The message names the cause."""


class UnsupportedError(AffineFlowError):
    """The network holds something for which no range can be proven."""


class ConvergenceError(AffineFlowError):
    """The power flow at the centre of the inputs has no solution that Newton's method finds."""


class MissingExtraError(AffineFlowError, ImportError):
    """A feature needs an optional dependency."""

    @classmethod
    def of(cls, feature: str, extra: str) -> "MissingExtraError":
        """Return the error that tells how to install what a feature needs.

        Args:
            feature: What the user tried to do, as the subject of a sentence.
            extra: The name of the extra that it needs, such as "pv".
        """
        return cls(f"{feature} needs affineflow's '{extra}' extra: run pip install \".[{extra}]\" in its checkout")


class NotVerifiedWarning(UserWarning):
    """No range was proven, so the result's ranges are infinite."""


class ScopeWarning(UserWarning):
    """The ranges are right, but for less than the net or an option suggests."""


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to a mistyped one, or ""."""
    matches = difflib.get_close_matches(str(word), [str(name) for name in known], n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""
