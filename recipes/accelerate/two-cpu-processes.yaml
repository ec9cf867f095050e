# DDP over gloo, on a machine without a GPU. accelerate only starts several processes by itself for MULTI_GPU, and
# its MULTI_CPU needs MPI. The processes then find no GPU, and use the CPU.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 2
main_process_ip: 127.0.0.1
