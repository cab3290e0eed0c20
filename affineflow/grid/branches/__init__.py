"""Lines and transformers whose data are inputs: their ranges, their circuits, and the network that they give."""
