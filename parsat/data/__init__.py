"""Reads the user's own data: tables, arrays and pictures. It knows no grid, and needs no MPI."""
