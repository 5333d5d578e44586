"""Text to expression, and the named kernels."""
