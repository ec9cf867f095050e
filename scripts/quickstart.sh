#!/usr/bin/env bash
# Fine-tunes t5-small with FLORA, and prints its scores before and after. Flags go to `flora-hf train`.
source "$(dirname "$0")/environment.sh"
flora-hf train t5-small-docstrings --output_dir "outputs/quickstart-$(date +%Y%m%d-%H%M%S)" "$@"
