# What the configs for your own model and data share. They leave the rank, checkpointing and the micro-batch to --memory.
dtype: fast
total_batch_size: 16
train_sampling_strategy: group_by_length
train_val_split: 0.05
eval_on_start: true
learning_rate: 5e-5
lr_scheduler_type: linear
num_train_epochs: 1
eval_strategy: steps
eval_steps: 500
save_steps: 500
save_total_limit: 1
logging_steps: 10
report_to: none
