"""Refusing a net's faults by name, and warning of what the ranges do not cover."""
