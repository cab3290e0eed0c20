"""Judging outages on the intact net's factors."""
