# The paper's Table 2 at a quarter of the width, and so with a quarter of each rank.
# The figures under `paper` are from Hao, Cao and Mou (2024).
title: A small T5 from scratch on XSum
config: t5-small-xsum-momentum
reference: Naive
settings:
  tokenizer_name: recipes/sweeps/bytes  # with subwords, most weights would be embeddings, which no method compresses
  config_overrides: "d_model=128,d_ff=512,d_kv=32,num_heads=4,num_layers=2,num_decoder_layers=2,vocab_size=259"
  max_steps: 1000
  lr_scheduler_type: linear
  max_source_length: 64
  max_target_length: 96
  max_eval_samples: 400
  max_predict_samples: 200
  per_device_eval_batch_size: 16
  logging_steps: 25
grid: {learning_rate: [2e-2, 4e-2, 8e-2]}
methods:
  None:
    title: No momentum
    settings: {optim_args: "rank=full,scale_parameter=true,update=adafactor"}
    grid: {learning_rate: [1e-2, 2e-2, 4e-2, 8e-2, 1.6e-1]}
    paper: {ROUGE: 29.4/9.11/23.3, GiB: 1.65}
  Naive:
    title: Full momentum
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,update=adafactor"}
    grid: {learning_rate: [1e-2, 2e-2, 4e-2, 8e-2, 1.6e-1]}
    paper: {ROUGE: 29.9/9.40/23.8, GiB: 1.89}
  LoRA(8):
    title: LoRA, rank 8
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,update=adafactor", lora_rank: 8}
    grid: {learning_rate: [4e-2, 8e-2, 1.6e-1]}
    paper: {ROUGE: 20.4/4.20/16.7, GiB: 1.91}
  LoRA(64):
    title: LoRA, rank 64
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,update=adafactor", lora_rank: 64}
    grid: {learning_rate: [2e-2, 4e-2, 8e-2, 1.6e-1]}
    paper: {ROUGE: 22.2/5.04/17.9, GiB: 2.13}
  Flora(8):
    title: FLORA, momentum of rank 8, the paper's rule
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=8,projection=gaussian,kappa=50,transfer=paper,update=adafactor"}
    grid: {learning_rate: [1e-2, 2e-2, 4e-2, 8e-2]}
    paper: {ROUGE: 26.9/7.32/21.5, GiB: 1.72}
  Flora(64):
    title: FLORA, momentum of rank 64, the paper's rule
    settings: {optim_args: "rank=full,scale_parameter=true,beta1=0.9,momentum_rank=64,projection=gaussian,kappa=50,transfer=paper,update=adafactor"}
    paper: {ROUGE: 30.2/9.51/24.0, GiB: 1.79}
