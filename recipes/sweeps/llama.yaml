# The paper's Llama-60M at a quarter of its width and rank. GaLore needs `pip install galore-torch`.
# The figures under `paper` are from Hao, Cao and Mou (2024).
title: A small Llama from scratch on C4
config: llama-60m-c4
reference: GaLore
settings:
  tokenizer_name: recipes/sweeps/bytes  # with subwords, most weights would be embeddings, which no method compresses
  config_overrides: "hidden_size=128,intermediate_size=344,num_hidden_layers=4,num_attention_heads=4,\
    num_key_value_heads=4,head_dim=32,vocab_size=259,eos_token_id=1"
  dtype: float32
  block_size: 128
  per_device_train_batch_size: 8
  gradient_accumulation_steps: 1
  max_steps: 800
  warmup_steps: 80
  do_predict: true
  save_only_model: true  # GaLore's state holds objects, which a checkpoint refuses to load
cost: {max_steps: 102}  # long enough to time two of GaLore's decompositions
methods:
  GaLore:
    settings: {optim: galore_adamw, optim_args: "rank=32,update_proj_gap=50", optim_target_modules: [attn, mlp]}
    grid: {learning_rate: [2.5e-3, 5e-3, 1e-2, 2e-2, 4e-2]}
    seeds: [0, 1, 2]
    paper: {Perplexity: 34.64}
  Flora:
    title: FLORA, momentum of rank 32, the paper's rule
    settings: {optim_args: "rank=full,beta1=0.9,momentum_rank=32,kappa=50,update=adafactor"}
    grid: {learning_rate: [1.25e-3, 2.5e-3, 5e-3, 1e-2, 2e-2]}
    paper: {Perplexity: 32.52}
  Orthogonal, momentum:
    title: FLORA, rank 32, momentum
    settings: {optim_args: "rank=32,beta1=0.7,kappa=5"}
    grid: {learning_rate: [1.25e-3, 2.5e-3, 5e-3]}
    seeds: [0, 1, 2]
  Orthogonal, momentum, relative:
    title: FLORA, rank 32, momentum, scale_parameter
    settings: {optim_args: "rank=32,beta1=0.7,kappa=5,scale_parameter=true"}
    grid: {learning_rate: [1e-2, 2e-2, 4e-2]}
    seeds: [0, 1, 2]
  Orthogonal:
    title: FLORA, rank 32
    settings: {optim_args: rank=32}
    grid: {learning_rate: [2.5e-3]}
