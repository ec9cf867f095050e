# Shared by the configs for your own model and data. They leave the rank, checkpointing and the micro-batch to --memory.
memory: auto
dtype: fast
total_batch_size: auto
train_sampling_strategy: group_by_length
train_val_split: 0.05
eval_on_start: true
base_learning_rate: auto
lr_scheduler_type: linear
num_train_epochs: auto
eval_strategy: steps
save_minutes: 15
save_total_limit: 1
logging_steps: 10
report_to: none
