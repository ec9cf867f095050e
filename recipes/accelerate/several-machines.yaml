# DDP. On each machine, add --machine_rank N --main_process_ip FIRST_MACHINE. All must see the same output_dir.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 16  # over all machines
main_process_port: 29500
rdzv_backend: static
same_network: true
