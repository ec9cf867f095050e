# The paper's Table 1, T5-small.
extends: parts/accumulation.yaml
task: summarization
model_name_or_path: google-t5/t5-small
dataset_name: EdinburghNLP/xsum
source_prefix: "summarize: "
max_source_length: 512
max_target_length: 128
learning_rate: 1e-3
