"""One interval power flow: from a model and its uncertain cells to proven sub-boxes."""
