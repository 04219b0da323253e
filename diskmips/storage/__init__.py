"""The files of an index: the manifest, segments, and the one way to commit them."""
