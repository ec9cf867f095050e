# The paper's Table 1, GPT-2.
extends: parts/accumulation.yaml
task: translation
model_name_or_path: openai-community/gpt2
dataset_name: IWSLT/iwslt2017
dataset_config_name: iwslt2017-en-de
dataset_revision: refs/convert/parquet  # the main branch is a loading script, which `datasets` refuses
source_lang: de
target_lang: en
source_prefix: "translate German to English: "
source_suffix: ". English:"
max_source_length: 384
max_target_length: 128
learning_rate: 3e-4
