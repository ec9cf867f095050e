"""Sweeps, which compare training methods over grids of settings, and the tables and plots of their results."""
