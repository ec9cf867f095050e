"""Several processes: DistributedDataParallel and FSDP2."""
