"""From the findings in a store to what a user reads."""
