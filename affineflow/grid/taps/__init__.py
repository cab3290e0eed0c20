"""Tap controllers: putting them on a net, and following them through a box."""
