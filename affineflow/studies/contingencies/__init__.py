"""N-1 under uncertainty."""
