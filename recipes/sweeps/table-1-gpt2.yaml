# The paper's Table 1 at a small scale. The figures under `paper` are from Hao, Cao and Mou (2024).
title: GPT-2 on IWSLT
config: gpt2-iwslt
reference: Naive
settings:
  max_steps: 48
  per_device_train_batch_size: 4
  gradient_accumulation_steps: 4
  lr_scheduler_type: linear  # without decay, the last update's noise exceeds the gaps between methods
  max_source_length: 64
  max_target_length: 32
  max_eval_samples: 200
  max_predict_samples: 200
  per_device_eval_batch_size: 16
  logging_steps: 4
cost:  # with the config's own batches and lengths
  max_steps: 4
  per_device_train_batch_size: 1
  gradient_accumulation_steps: 16
  max_source_length: 384
  max_target_length: 128
methods:
  Untrained:
    settings: {do_train: false}
  None:
    title: Adafactor, no accumulation
    settings: {optim: adafactor, gradient_accumulation_steps: 1, max_steps: 192}
    grid: {learning_rate: [1e-4]}
    cost: {gradient_accumulation_steps: 1, max_steps: 34}
    paper: {BLEU: 17.9, GiB: 2.77}
  Naive:
    title: Adafactor
    settings: {optim: adafactor}
    grid: {learning_rate: [1e-4, 2e-4, 4e-4]}
    seeds: [0, 1, 2]
    headline: true
    paper: {BLEU: 24.9, GiB: 3.24}
  LoRA(8):
    title: LoRA, rank 8
    settings: {optim: adafactor, lora_rank: 8}
    grid: {learning_rate: [4e-3]}
    paper: {BLEU: 9.94, GiB: 3.25}
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim: adafactor, lora_rank: 32}
    grid: {learning_rate: [1e-3, 2e-3, 4e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {BLEU: 11.2, GiB: 3.29}
  LoRA(128):
    title: LoRA, rank 128
    settings: {optim: adafactor, lora_rank: 128}
    grid: {learning_rate: [1e-3]}
    paper: {BLEU: 12.2, GiB: 3.38}
  LoRA(256):
    title: LoRA, rank 256
    settings: {optim: adafactor, lora_rank: 256}
    grid: {learning_rate: [1e-3]}
    paper: {BLEU: 13.4, GiB: 3.52}
  Flora(8):
    title: FLORA, rank 8, the paper's rule
    settings: {optim_args: "rank=8,update=adafactor"}
    grid: {learning_rate: [8e-4]}
    paper: {BLEU: 16.3, GiB: 2.93}
  Flora(32):
    title: FLORA, rank 32, the paper's rule
    settings: {optim_args: "rank=32,update=adafactor"}
    grid: {learning_rate: [2e-4, 4e-4, 8e-4, 1.6e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {BLEU: 22.0, GiB: 2.94}
  Flora(128):
    title: FLORA, rank 128, the paper's rule
    settings: {optim_args: "rank=128,update=adafactor"}
    grid: {learning_rate: [6e-4]}
    paper: {BLEU: 24.0, GiB: 2.98}
  Flora(256):
    title: FLORA, rank 256, the paper's rule
    settings: {optim_args: "rank=256,update=adafactor"}
    grid: {learning_rate: [1.5e-4, 3e-4, 6e-4, 1.2e-3]}
    seeds: [0, 1, 2]
    headline: true
    paper: {BLEU: 25.4, GiB: 3.03}
  Flora(32), gaussian:
    title: FLORA, rank 32, the paper's rule, Gaussian
    settings: {optim_args: "rank=32,projection=gaussian,update=adafactor"}
    grid: {learning_rate: [8e-4]}
  flora-opt(32):
    title: flora-opt, rank 32
    settings: {optim: adafactor, optim_args: rank=32}
    grid: {learning_rate: [4e-4]}
    script: with_flora_opt.py
  Orthogonal(32):
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
    grid: {learning_rate: [1e-4, 2e-4, 4e-4]}
    seeds: [0, 1, 2]
