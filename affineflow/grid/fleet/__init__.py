"""A net's existing sgens as inputs that are clipped at zero and at their ratings, and the proof's view of those."""
