"""Users' files and arrays to checked batches, and items and results to files."""
