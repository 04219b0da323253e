"""Measurements on the user's data: recall against exact search, and scheme against scheme."""
