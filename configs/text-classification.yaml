# Any model with a head for sequences, on the columns `text` and `label`.
extends: parts/scored.yaml
task: text-classification
