#!/usr/bin/env bash
# The rows of the paper's Table 1. Usage: recipes/table-1.sh t5-small-xsum|gpt2-iwslt [--key value ...]
set -euo pipefail
config=${1:?name a config}
shared=("${@:2}")
row() { "$(dirname "$0")/launch.sh" one-device "$config" --output_dir "outputs/$config/$1" "${@:2}" "${shared[@]}"; }

row none --optim adafactor --gradient_accumulation_steps 1
row naive --optim adafactor
for rank in 8 32 128 256; do
  row "lora-$rank" --optim adafactor --lora_rank "$rank"
  row "flora-$rank" --optim_args "rank=$rank,projection=gaussian"
done
