title: SmolLM2-135M on GSM8K
config: configs/smollm2.yaml
reference: AdamW
settings:
  task: summarization  # for its layout alone: a prompt, and an answer that is learned
  text_column: question
  summary_column: answer
  max_source_length: 192
  max_target_length: 256
  do_predict: false
seeds: [0, 1, 2]
methods:
  Untrained:
    settings: {do_train: false}
    seeds: [0]
  AdamW:
    settings: {optim: adamw_torch_fused}
    grid: {learning_rate: [1e-4, 2e-4, 4e-4]}
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim: adamw_torch_fused, lora_rank: 32}
    grid: {learning_rate: [1e-3, 2e-3, 4e-3]}
  Flora(32):
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
    grid: {learning_rate: [1e-4, 2e-4, 4e-4]}
  Flora(256):
    title: FLORA, rank 256
    grid: {learning_rate: [1e-4, 2e-4, 4e-4]}
