"""Where weights live: DistributedDataParallel and FSDP2."""
