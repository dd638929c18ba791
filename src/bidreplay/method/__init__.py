"""The maths of docs/method.md, in NumPy and numba."""
