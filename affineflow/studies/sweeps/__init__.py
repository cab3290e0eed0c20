"""Sweeps over forecasts, load levels, sites and time."""
