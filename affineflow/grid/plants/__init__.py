"""Wind farms and PV stations on a net, and their reactive control."""
