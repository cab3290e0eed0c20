"""Opening a saved result, as an object of the original's class that answers from what was saved."""
