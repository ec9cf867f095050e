# table-1-gpt2.yaml for ten times as many updates, on one seed. Each method takes its best learning rate from there.
title: GPT-2 on IWSLT, ten times as long
config: gpt2-iwslt
reference: Naive
settings:
  max_steps: 480
  per_device_train_batch_size: 8
  gradient_accumulation_steps: 2
  train_sampling_strategy: group_by_length
  config_overrides: activation_function=gelu_pytorch_tanh  # GPT-2's own formula, in one kernel
  lr_scheduler_type: linear
  max_source_length: 64
  max_target_length: 32
  max_eval_samples: 200
  max_predict_samples: 200
  per_device_eval_batch_size: 16
  logging_steps: 20
grid: {learning_rate: [2e-4]}
methods:
  Untrained:
    settings: {do_train: false}
    grid: {}
  Naive:
    title: Adafactor
    settings: {optim_args: rank=full}  # the Trainer's Adafactor, without logits for the source's tokens
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim: adafactor, lora_rank: 32}
    grid: {learning_rate: [2e-3]}
  Orthogonal(32):
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
  Orthogonal(256):
    title: FLORA, rank 256
    settings: {optim_args: rank=256}
