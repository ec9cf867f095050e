# german.yaml on a wider model, for half the updates: it only compares the best learning rates.
title: SmolLM2-360M learns German
config: configs/smollm2.yaml
reference: AdamW
settings:
  model_name_or_path: HuggingFaceTB/SmolLM2-360M
  task: language-modeling
  block_size: 128
  max_steps: 20
  per_device_train_batch_size: 2
  gradient_accumulation_steps: 1
  per_device_eval_batch_size: 4
  do_predict: false
grid: {learning_rate: [2.5e-5, 5e-5, 1e-4]}
methods:
  AdamW:
    settings: {optim: adamw_torch_fused}
  Flora(32):
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
