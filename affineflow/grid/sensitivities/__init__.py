"""The derivatives of a result by the power that is fed in at buses."""
