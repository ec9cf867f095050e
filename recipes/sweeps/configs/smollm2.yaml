# A short fine-tuning with the Trainer's own defaults: a linearly falling rate, and clipping at 1.
model_name_or_path: HuggingFaceTB/SmolLM2-135M
dtype: float32
max_steps: 24
warmup_steps: 2
per_device_train_batch_size: 1
gradient_accumulation_steps: 4
per_device_eval_batch_size: 1
max_eval_samples: 48
logging_steps: 4
save_total_limit: 1
report_to: none
