import hashlib

import accelerate
import torch

from tests import tiny


def saved(folder, name="llama", dtype=torch.float32, **overrides):
    tiny.build(name, dtype, **overrides).save_pretrained(folder / "original")
    return folder / "original"


def load(original, place="memory", name="llama"):
    auto = tiny.ARCHITECTURES[name][0]
    extra = {"experts_implementation": "eager"} if name == "mixtral" else {}
    if place == "disk":
        extra |= {"device_map": {"": "disk"}, "offload_folder": original.parent / "offload"}
    if place == "mixed":
        places = dict.fromkeys(["model.embed_tokens", "model.layers.1", "model.norm", "model.rotary_emb"], "cpu")
        extra |= {"device_map": places | {"model.layers.0": "disk", "lm_head": "disk"}}
    model = auto.from_pretrained(original, **extra).train()
    if place == "host":  # a device map only offloads to the host beside an accelerator
        accelerate.cpu_offload(model, torch.device("cpu"), offload_buffers=True)
        model.hf_device_map = {"": "cpu"}
    return model


def assert_same_values(first, second, tolerance=0.0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=tolerance)


def checksums(folder):
    return {file: hashlib.sha256(file.read_bytes()).hexdigest() for file in folder.rglob("*") if file.is_file()}
