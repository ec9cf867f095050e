#!/usr/bin/env bash
# Usage: recipes/launch.sh HARDWARE CONFIG [--key value ...], where HARDWARE names a file in recipes/accelerate.
set -euo pipefail
hardware=${1:?name the hardware, such as one-device}
exec accelerate launch --config_file "$(dirname "$0")/accelerate/$hardware.yaml" --module flora_hf train "${@:2}"
