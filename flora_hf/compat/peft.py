"""The private parts of PEFT."""

from typing import Any


def experts_have_inputs_last(layer: Any) -> bool:
    """Whether an adapter of stacked experts takes each for (outputs, inputs). Older releases never do."""
    return bool(getattr(layer, "_did_swap_in_out_features", False))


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
