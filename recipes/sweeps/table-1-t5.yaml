# The paper's Table 1 at a small scale. The figures under `paper` are from Hao, Cao and Mou (2024).
title: T5-small on XSum
config: t5-small-xsum
reference: Naive
settings:
  max_steps: 48
  per_device_train_batch_size: 4
  gradient_accumulation_steps: 4
  lr_scheduler_type: linear  # without decay, the last update's noise exceeds the gaps between methods
  max_source_length: 128
  max_target_length: 48
  max_eval_samples: 200
  max_predict_samples: 200
  per_device_eval_batch_size: 16
  logging_steps: 4
cost:  # with the config's own batches and lengths
  max_steps: 4
  per_device_train_batch_size: 1
  gradient_accumulation_steps: 16
  max_source_length: 512
  max_target_length: 128
methods:
  Untrained:
    settings: {do_train: false}
  None:
    title: Adafactor, no accumulation
    settings: {optim: adafactor, gradient_accumulation_steps: 1, max_steps: 192}
    grid: {learning_rate: [2.5e-4, 5e-4, 1e-3]}
    cost: {gradient_accumulation_steps: 1, max_steps: 34}
    paper: {ROUGE: 33.4/11.4/26.4, GiB: 0.75}
  Naive:
    title: Adafactor
    settings: {optim: adafactor}
    grid: {learning_rate: [5e-4, 1e-3, 2e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {ROUGE: 34.0/11.5/26.7, GiB: 0.87}
  LoRA(8):
    title: LoRA, rank 8
    settings: {optim: adafactor, lora_rank: 8}
    grid: {learning_rate: [4e-3, 8e-3, 1.6e-2]}
    paper: {ROUGE: 30.4/8.60/23.6, GiB: 0.82}
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim: adafactor, lora_rank: 32}
    grid: {learning_rate: [2e-3, 4e-3, 8e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {ROUGE: 30.7/8.90/23.9, GiB: 0.86}
  LoRA(128):
    title: LoRA, rank 128
    settings: {optim: adafactor, lora_rank: 128}
    grid: {learning_rate: [2e-3]}
    paper: {ROUGE: 31.0/9.10/24.1, GiB: 0.94}
  LoRA(256):
    title: LoRA, rank 256
    settings: {optim: adafactor, lora_rank: 256}
    grid: {learning_rate: [1e-3, 2e-3, 4e-3]}
    paper: {ROUGE: 31.4/9.34/24.5, GiB: 1.07}
  Flora(8):
    title: FLORA, rank 8, the paper's rule
    settings: {optim_args: "rank=8,update=adafactor"}
    grid: {learning_rate: [1e-3, 2e-3, 4e-3]}
    paper: {ROUGE: 31.5/9.67/24.6, GiB: 0.75}
  Flora(32):
    title: FLORA, rank 32, the paper's rule
    settings: {optim_args: "rank=32,update=adafactor"}
    grid: {learning_rate: [1e-3, 2e-3, 4e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {ROUGE: 32.2/10.3/25.2, GiB: 0.75}
  Flora(128):
    title: FLORA, rank 128, the paper's rule
    settings: {optim_args: "rank=128,update=adafactor"}
    grid: {learning_rate: [1e-3]}
    paper: {ROUGE: 33.2/10.9/26.0, GiB: 0.77}
  Flora(256):
    title: FLORA, rank 256, the paper's rule
    settings: {optim_args: "rank=256,update=adafactor"}
    grid: {learning_rate: [5e-4, 1e-3, 2e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {ROUGE: 33.6/11.3/26.5, GiB: 0.79}
  Flora(32), gaussian:
    title: FLORA, rank 32, the paper's rule, Gaussian
    settings: {optim_args: "rank=32,projection=gaussian,update=adafactor"}
    grid: {learning_rate: [2e-3]}
  flora-opt(32):
    title: flora-opt, rank 32
    settings: {optim: adafactor, optim_args: rank=32}
    grid: {learning_rate: [5e-4, 1e-3, 2e-3]}
    script: with_flora_opt.py
  Orthogonal(32):
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
    grid: {learning_rate: [1e-3]}
  Orthogonal(32), relative:
    title: FLORA, rank 32, scale_parameter
    settings: {optim_args: "rank=32,scale_parameter=true"}
    grid: {learning_rate: [7.5e-4, 1.5e-3, 3e-3, 6e-3]}
    seeds: [0, 1, 2]
