"""Named columns, from any library or format, to batches."""
