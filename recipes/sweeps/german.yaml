# The data is the German side of IWSLT 2017, a sentence on each line of a .txt file.
# Validation and test are the first 100 and 60 sentences of their splits.
title: SmolLM2-135M learns German
config: configs/smollm2.yaml
reference: AdamW
settings:
  task: language-modeling
  block_size: 128
  max_steps: 40
  per_device_train_batch_size: 2
  gradient_accumulation_steps: 1
  per_device_eval_batch_size: 4
  do_predict: true
grid: {learning_rate: [2.5e-5, 5e-5, 1e-4]}
seeds: [0, 1, 2]
methods:
  Untrained:
    settings: {do_train: false}
    grid: {}
    seeds: [0]
  AdamW:
    settings: {optim: adamw_torch_fused}
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim: adamw_torch_fused, lora_rank: 32}
    grid: {learning_rate: [5e-4, 1e-3, 2e-3]}
  Flora(32):
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
  Flora(256):
    title: FLORA, rank 256
    grid: {learning_rate: [5e-5, 1e-4, 2e-4]}
