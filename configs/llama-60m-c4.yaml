# Llama-60M on C4, in updates of 512 rows on one device. Not run.
extends: parts/pretraining.yaml
config_overrides: "hidden_size=512,intermediate_size=1376,num_hidden_layers=8,num_attention_heads=8,\
  num_key_value_heads=8,head_dim=64,vocab_size=32128,eos_token_id=1"
per_device_train_batch_size: 64
gradient_accumulation_steps: 8
max_steps: 10000
warmup_steps: 1000
learning_rate: 3.3e-3
optim_args: rank=full,beta1=0.9,momentum_rank=128,kappa=200,update=adafactor
