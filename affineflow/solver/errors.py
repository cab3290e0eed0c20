"""Why the solver gives up."""


class NotProvenError(Exception):
    """No enclosure was proven for a box. A smaller box may still succeed."""


class NoSolutionError(NotProvenError):
    """Newton's method found no solution at the centre of a box."""
