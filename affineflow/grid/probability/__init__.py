"""Probabilities: samples of the inputs, each bracketed by the proof or solved, and what is counted over them."""
