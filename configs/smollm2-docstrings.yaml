# A few minutes on a CPU, with no data to download: a chat model learns to answer a docstring's body with its summary.
extends: chat.yaml
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
dataset_name: python-docstrings
prompt_column: document
response_column: summary
max_length: 160
total_batch_size: 4
max_steps: 12
max_eval_samples: 24
max_predict_samples: 8
max_reply_length: 24
