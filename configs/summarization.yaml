# Any encoder-decoder or decoder-only model, on the columns `document` and `summary`.
extends: parts/scored.yaml
task: summarization
