# Any chat or base model, on your own conversations: --model_name_or_path NAME --train_file mine.jsonl
extends: parts/everyday.yaml
task: chat
