"""Weights on the host or the disk, where a device map put them. The device holds two blocks of them at a time."""
