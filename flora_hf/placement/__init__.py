"""Where weights live: DistributedDataParallel, FSDP2 and offloading."""
