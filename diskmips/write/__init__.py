"""Building segments within a memory budget, and the commits that add, delete and merge them."""
