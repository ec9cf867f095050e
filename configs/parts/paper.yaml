# What all of the paper's runs share: Adafactor's settings, and testing at the lowest validation loss.
optim: flora
optim_args: update=adafactor
dtype: float32
lr_scheduler_type: constant
weight_decay: 0
max_grad_norm: 0
eval_strategy: steps
save_strategy: steps
save_total_limit: 2
load_best_model_at_end: true
metric_for_best_model: loss
per_device_eval_batch_size: 8
logging_steps: 10
report_to: none
