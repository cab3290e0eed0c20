"""Derivatives of the power flow by injected power: at one point, and enclosed over a box."""
