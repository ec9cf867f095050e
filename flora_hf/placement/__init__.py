"""Support for weights that are replicated (DDP), sharded (FSDP2) or offloaded to the host or the disk."""
