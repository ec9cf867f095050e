# A few minutes on a CPU, with no data to download: a chat model learns to answer a docstring's body with its summary.
extends: chat.yaml
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
dataset_name: python-docstrings
prompt_column: document
response_column: summary
total_batch_size: 4
num_train_epochs: 1
per_device_train_batch_size: 1
max_train_samples: 40
max_eval_samples: 16
max_predict_samples: 4
max_reply_length: 24
