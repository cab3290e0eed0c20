"""Taylor models."""
