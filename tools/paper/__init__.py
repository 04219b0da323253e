"""Norm-Ranging LSH (Yan et al., 2018) on our data sets. Run `python -m tools.paper`."""

K = 10
QUERY_COUNT = 200
TARGET = 0.9
BITS = (16, 32, 64)
