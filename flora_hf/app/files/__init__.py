"""Readers for data files and configs, in the forms in which people and programs save them."""
