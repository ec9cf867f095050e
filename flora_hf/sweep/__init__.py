"""Grids of recipe runs, and the file that records them."""
