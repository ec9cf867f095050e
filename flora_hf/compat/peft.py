"""The private parts of PEFT."""

from typing import Any

from flora_hf.compat.versions import release_of


def check_saves_biases(version: str) -> None:
    """Earlier releases leave the biases of adapted layers out of the file, and say nothing."""
    if release_of(version) < (0, 21):
        raise ValueError(
            f"--to lora needs peft 0.21 or later, and {version} is installed, which saves "
            "incomplete adapters. Run `pip install --upgrade peft`."
        )


def experts_have_inputs_last(layer: Any) -> bool:
    """Whether an adapter of stacked experts takes each for (outputs, inputs)."""
    return layer._did_swap_in_out_features


def refuses_layer(model: Any, path: str) -> bool:
    """PEFT allows no adapter on the layers of a Mamba block whose weights a fused kernel reads."""
    from peft import LoraConfig
    from peft.tuners import tuners_utils

    try:
        tuners_utils._check_lora_target_modules_mamba(LoraConfig(), model, path.rpartition(".")[2])
    except AttributeError:  # a release without that check
        return False
    except ValueError:
        return True
    return False
