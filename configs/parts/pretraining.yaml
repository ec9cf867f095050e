# Llama on C4, with the shapes and schedules of GaLore (Zhao et al., 2024) and a third of its learning rate.
extends: paper.yaml
task: language-modeling
model_type: llama
tokenizer_name: google-t5/t5-small
dataset_name: allenai/c4  # about 300 GB; --train_file and --validation_file take its shards as they are
dataset_config_name: en
streaming: true
do_predict: false  # C4 has no test split
max_eval_samples: 20000
block_size: 256
dtype: bfloat16
lr_scheduler_type: cosine_with_min_lr
lr_scheduler_kwargs: {min_lr_rate: 0.1}
eval_steps: 1000
save_steps: 1000
