"""The proof: Newton's method, the expansion, the fixed point, and subdivision of the box."""
