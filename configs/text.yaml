# Continued pretraining of any decoder-only model, on your own documents.
extends: parts/everyday.yaml
task: language-modeling
block_size: 1024
