"""A run's tables, impacts and witnesses."""
