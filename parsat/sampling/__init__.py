"""Formulas, data and kernels as values in the cells of a grid."""
