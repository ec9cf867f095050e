# Llama-7B on C4, in updates of 512 rows on one device. Not run.
extends: parts/pretraining.yaml
config_overrides: "hidden_size=4096,intermediate_size=11008,num_hidden_layers=32,num_attention_heads=32,\
  num_key_value_heads=32,head_dim=128,vocab_size=32128,eos_token_id=1"
per_device_train_batch_size: 16
gradient_accumulation_steps: 32
max_steps: 150000
warmup_steps: 15000
learning_rate: 1.7e-3
optim_args: rank=1024,beta1=0.9,kappa=500,layerwise=true,update=adafactor
gradient_checkpointing: true
