"""Sparse LU factors with a bound on their error, rounding constants, and the compiling of kernels."""
