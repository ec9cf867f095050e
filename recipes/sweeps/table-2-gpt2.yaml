# The paper's Table 2 at an eighth of the width, and so with an eighth of the rank.
# The figures under `paper` are from Hao, Cao and Mou (2024).
title: A small GPT-2 from scratch on IWSLT
config: gpt2-iwslt-momentum
reference: Naive
settings:
  tokenizer_name: recipes/sweeps/bytes  # with subwords, most weights would be embeddings, which no method compresses
  config_overrides: "n_embd=96,n_head=3,n_layer=2,vocab_size=259,bos_token_id=1,eos_token_id=1"
  max_steps: 1000
  lr_scheduler_type: linear
  max_source_length: 96
  max_target_length: 64
  max_eval_samples: 400
  max_predict_samples: 200
  per_device_eval_batch_size: 16
  logging_steps: 25
grid: {learning_rate: [4e-2, 8e-2, 1.6e-1]}
methods:
  None:
    title: No momentum
    settings: {optim_args: "rank=full,scale_parameter=true,update=adafactor"}
    paper: {BLEU: 19.4, GiB: 8.95}
  Naive:
    title: Full momentum
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,update=adafactor"}
    grid: {learning_rate: [2e-2, 4e-2, 8e-2, 1.6e-1]}
    paper: {BLEU: 19.9, GiB: 9.45}
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,update=adafactor", lora_rank: 32}
    paper: {BLEU: 9.83, GiB: 9.76}
  Flora(32):
    title: FLORA, momentum of rank 32, the paper's rule
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=32,projection=gaussian,kappa=50,transfer=paper,update=adafactor"}
    grid: {learning_rate: [2e-2, 4e-2, 8e-2, 1.6e-1]}
    paper: {BLEU: 19.9, GiB: 9.20}
