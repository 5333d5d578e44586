"""Formulas and the equation. Knows no ranks and no files."""
