#!/usr/bin/env bash
# Fine-tunes a small chat model with FLORA, and prints its loss before and after. Flags go to `flora-hf train`.
source "$(dirname "$0")/environment.sh"
flora-hf train smollm2-docstrings --output_dir "outputs/quickstart-$(date +%Y%m%d-%H%M%S)" "$@"
