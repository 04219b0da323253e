"""How items get their range and code, and buckets their ŝ. Arrays in, arrays out."""
