"""Grids of recipe runs, the file that records them, and their tables and plots."""
