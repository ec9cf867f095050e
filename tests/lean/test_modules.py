import copy
import types
import weakref
from contextlib import ExitStack

import pytest
import torch
import transformers as hf
from accelerate import dispatch_model

from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean.checking import LeanModule
from flora_hf.lean.modules import LeanLayers
from tests import tiny
from tests.lean.parity import PRECISIONS, assert_trains_as_original, kept_bytes, lean

FAMILIES = {
    "llama": "5 norms, 2 gated MLPs",
    "qwen3": "9 norms, 2 gated MLPs",  # also on queries and keys
    "gemma2": "9 norms, 2 gated MLPs",  # 1 + weight, and GELU
    "phi3": "5 norms, 2 gated MLPs",  # gate and up in one layer
    "olmo2": "9 norms, 2 gated MLPs",  # norms after the layers
}


def build(name, **overrides):
    options = {**tiny.ARCHITECTURES["llama"][1], "pad_token_id": 0, "eos_token_id": 0, **overrides}
    return hf.AutoModelForCausalLM.from_config(hf.AutoConfig.for_model(name, **options)).train()


@pytest.mark.parametrize("name", FAMILIES)
def test_families_are_recognised_by_what_they_compute_even_without_weights(name):
    with torch.device("meta"):
        model = build(name)
    random_state = torch.get_rng_state()
    with lean(model) as text:
        assert all(part in text for part in FAMILIES[name].split(", "))
        assert "Unchanged" not in text
    assert torch.equal(torch.get_rng_state(), random_state)
    tiny.assert_plain(model)


# Every family meets every precision, in turn with and without tiles.
@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "precision", "tiled"),
    [(name, precision, (i + j) % 2 == 1) for i, name in enumerate(FAMILIES) for j, precision in enumerate(PRECISIONS)],
)
def test_loss_and_gradients_are_the_original_models(name, precision, tiled, request):
    if tiled:
        request.getfixturevalue("small_tiles")
    assert_trains_as_original(build(name, num_hidden_layers=1), tiny.batch(), precision)


def copying_to_the_host(**_):
    """torch's own needs a GPU to pin memory for."""
    return torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone)


@pytest.mark.mostly_slow
@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(("name", "precision"), [("llama", "cuda bf16"), ("gemma2", "fp32")])
@pytest.mark.parametrize("how", ["plain", "on the host", "reentrant"])
def test_tiles_are_right_inside_checkpoints_also_on_the_host(name, precision, how, monkeypatch):
    monkeypatch.setattr(hf.modeling_utils, "save_on_cpu", copying_to_the_host)
    model = build(name)
    enable_checkpointing(model, {"use_reentrant": how == "reentrant"}, offload=how == "on the host")
    assert_trains_as_original(model, tiny.batch(), precision)


def test_another_librarys_forward_stays_and_is_named():
    def kernel(self, inputs):
        raise AssertionError("a kernel for GPUs must not be tried")

    model = build("llama")
    patched, replaced = model.model.norm, model.model.layers[0].mlp
    patched.forward = forward = types.MethodType(kernel, patched)  # Liger's two ways
    kernel.__module__ = "liger_kernel.transformers.swiglu"
    replaced.__class__ = type("LigerSwiGLUMLP", (type(replaced),), {"forward": kernel})
    with lean(model) as text:
        assert patched.forward is forward
        assert "forward" not in vars(replaced)
    assert "Unchanged: 1 LigerSwiGLUMLP (another library's kernel), 1 LlamaRMSNorm (another library's kernel)." in text


@pytest.mark.parametrize("name", ["llama", "gpt2"])
@pytest.mark.parametrize("device_map", [None, {"": "cpu"}])
def test_a_pretrained_model_stays_lean_through_train_and_eval_and_its_copies_are_plain(name, device_map, tmp_path):
    tiny.build(name).save_pretrained(tmp_path)
    model = hf.AutoModelForCausalLM.from_pretrained(tmp_path, device_map=device_map)
    if device_map:
        dispatch_model(model, device_map, force_hooks=True)
    attributes = set(vars(model))

    def kept(model):
        return kept_bytes(model, lambda: model(**tiny.batch(), use_cache=False))

    original = kept(model.train())
    with lean(model):
        before = kept(model)
        assert kept(model.eval().train()) == before < original
        if not device_map:
            assert kept(copy.deepcopy(model).eval().train()) == original
    assert kept(model.eval().train()) == original
    assert set(vars(model)) == attributes


def test_the_start_up_line_follows_a_kernel_that_serves_only_one_mode():
    class Kernelized(hf.LlamaForCausalLM):
        def set_use_kernels(self, use_kernels):
            vars(self.model.norm).pop("forward", None)
            if use_kernels:
                self.model.norm.forward = types.MethodType(lambda _, inputs: inputs, self.model.norm)

    model = Kernelized(build("llama").config)
    model.set_use_kernels(True)
    with ExitStack() as undo:
        layers = LeanLayers(model, undo)
        for use_kernels in (False, True, False):
            model.set_use_kernels(use_kernels)
            assert f"{5 - use_kernels} norms" in str(layers)
            assert ("Unchanged: 1 LlamaRMSNorm" in str(layers)) == use_kernels


def test_one_option_leaves_every_module_unmodified():
    model = build("llama")
    _optimizer = Flora(model, rank=5, lean=False)
    assert not [module for module in model.modules() if isinstance(vars(module).get("forward"), LeanModule)]


@pytest.mark.usefixtures("small_tiles")
def test_checkpoints_on_the_host_leave_no_blocks_input_on_the_device(monkeypatch):
    monkeypatch.setattr(hf.modeling_utils, "save_on_cpu", copying_to_the_host)
    model, inputs = build("llama", num_hidden_layers=4), []
    enable_checkpointing(model, offload=True)
    for block in model.model.layers:
        block.register_forward_pre_hook(lambda _, args: inputs.append(weakref.ref(args[0].untyped_storage())))
    _optimizer = Flora(model, rank=5, chunked_loss=True)
    _loss = model(**tiny.batch(), use_cache=False).loss
    assert [reference() for reference in inputs] == [None] * 4
