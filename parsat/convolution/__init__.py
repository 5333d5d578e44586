"""Kernels on a grid, and their convolution with fields by Fourier transforms."""
