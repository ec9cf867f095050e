# Any encoder-decoder or decoder-only model, on the columns that --source_lang and --target_lang name.
extends: parts/scored.yaml
task: translation
max_source_length: 256
max_target_length: 256
