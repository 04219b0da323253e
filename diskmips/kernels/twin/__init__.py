"""The NumPy twin of the C extension: the tests' reference, and the fallback without a compiler."""
