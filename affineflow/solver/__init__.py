"""The enclosure of a power flow and its refinement, on plain arrays. Nothing here is public."""
