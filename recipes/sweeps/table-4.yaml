# The paper's Table 4 at a small scale: the second moment is not factored.
# The figures under `paper` are from Hao, Cao and Mou (2024).
extends: table-1-t5.yaml
title: T5-small on XSum, unfactored
config: t5-small-xsum-unfactored
methods:
  Untrained:
    settings: {do_train: false}
  Naive:
    title: Adafactor
    settings: {optim_args: "rank=full,factored=false,update=adafactor"}
    grid: {learning_rate: [1e-3]}
    paper: {ROUGE: 34.0/11.5/26.7, GiB: 1.12}
  LoRA(32):
    title: LoRA, rank 32
    settings: {optim_args: "rank=full,factored=false,update=adafactor", lora_rank: 32}
    grid: {learning_rate: [4e-3]}
    paper: {ROUGE: 29.0/7.71/22.3, GiB: 0.86}
  Flora(32):
    title: FLORA, rank 32, the paper's rule
    settings: {optim_args: "rank=32,factored=false,update=adafactor"}
    grid: {learning_rate: [2e-3]}
    paper: {ROUGE: 32.3/10.3/25.3, GiB: 1.00}
  Flora(256):
    title: FLORA, rank 256, the paper's rule
    settings: {optim_args: "rank=256,factored=false,update=adafactor"}
    grid: {learning_rate: [1e-3]}
    paper: {ROUGE: 33.5/11.1/26.3, GiB: 1.04}
