"""Controls that switch: reactive limits and Q(U) curves."""
