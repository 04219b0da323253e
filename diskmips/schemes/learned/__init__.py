"""The default scheme: norm ranges, buckets trained by k-means, and sketches."""
