"""Finds the files, detects their format, and reads each format."""
