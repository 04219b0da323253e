"""Text to lines, cells, numbers and values, whatever the file format."""
