# DPO of a chat model, on pairs of a chosen and a rejected reply: --model_name_or_path NAME --train_file pairs.jsonl
extends: parts/everyday.yaml
task: preference
num_train_epochs: 1
