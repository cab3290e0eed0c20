"""Sparse LU factors with a bound on their error, rounding constants, and compiling and running kernels."""
