# Llama-350M on C4, in updates of 512 rows on one device. Not run.
extends: parts/pretraining.yaml
config_overrides: "hidden_size=1024,intermediate_size=2736,num_hidden_layers=24,num_attention_heads=16,\
  num_key_value_heads=16,head_dim=64,vocab_size=32128,eos_token_id=1"
per_device_train_batch_size: 32
gradient_accumulation_steps: 16
max_steps: 60000
warmup_steps: 6000
learning_rate: 3.3e-3
optim_args: rank=full,beta1=0.9,momentum_rank=256,kappa=200,update=adafactor
