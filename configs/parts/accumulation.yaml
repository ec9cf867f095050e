# The paper's Tables 1 and 4: a pretrained model, one epoch.
extends: paper.yaml
per_device_train_batch_size: 1
gradient_accumulation_steps: 16
num_train_epochs: 1
eval_steps: 500
save_steps: 500
