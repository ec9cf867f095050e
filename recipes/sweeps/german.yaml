# The data is the German side of IWSLT 2017, a sentence on each line of a .txt file.
title: SmolLM2-135M learns German
config: configs/smollm2.yaml
reference: AdamW
settings:
  task: language-modeling
  block_size: 128
  max_steps: 40
  per_device_train_batch_size: 4
  gradient_accumulation_steps: 1
  per_device_eval_batch_size: 4
  max_eval_samples: 64
  max_predict_samples: 64
  do_predict: true
grid: {learning_rate: [2e-4, 4e-4, 8e-4]}
methods:
  Untrained:
    settings: {do_train: false}
    grid: {}
  AdamW:
    settings: {optim: adamw_torch_fused}
  LoRA(32):
    settings: {optim: adamw_torch_fused, lora_rank: 32}
    grid: {learning_rate: [1e-3, 2e-3, 4e-3]}
  Flora(32):
    settings: {optim_args: rank=32}
  Flora(256): {}
