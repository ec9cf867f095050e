# A few minutes on a CPU, with no data to download: writing a docstring's summary line from its body.
extends: t5-small-xsum.yaml
dataset_name: python-docstrings
optim_args: rank=64,embeddings=true
max_source_length: 96
max_target_length: 24
per_device_train_batch_size: 4
gradient_accumulation_steps: 4
max_steps: 40
eval_steps: 20
save_steps: 20
max_eval_samples: 64
max_predict_samples: 128
predict_on_start: true
