"""Fused element-wise work. Tiny tensors are fused here, and the oracle is the unmodified model with autograd."""

from unittest import mock

import pytest
import torch
import transformers as hf

from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import fused_loss
from flora_hf.optim import fusion
from tests import imitated_gpu, tiny
from tests.gpu import measures, needs_cuda, needs_imitation
from tests.gpu.parity import ALIGNED, assert_sketches_are_autograds

pytestmark = needs_cuda

ALL = {"_normalised", "_fusable_gradients", "_product", "_gradients", "_fold", "_Function"}


@pytest.fixture(autouse=True)
def _fuse_everything(monkeypatch):
    if not imitated_gpu.is_active:
        pytest.importorskip("triton")
    monkeypatch.setattr(fusion, "SMALLEST_ENTRIES", 1)
    fusion._warn_once.cache_clear()
    yield
    fusion.works_on.cache_clear()


@pytest.fixture
def ran(monkeypatch):
    """The names of the functions whose compiled form gave a result."""

    class Noting(dict):
        def __getitem__(self, key):
            if run := super().__getitem__(key):
                names.add(getattr(key[0], "__name__", type(key[0]).__name__))
            return run

    names, earlier = set(), fusion._compiled
    monkeypatch.setattr(fusion, "_compiled", noting := Noting(earlier))
    yield names
    earlier.update(noting)  # compiling takes most of these tests' time


def build(name):
    if name in tiny.FAMILIES:
        return tiny.build_family(name, **ALIGNED)
    options = tiny.ARCHITECTURES["llama"][1] | ALIGNED | {"pad_token_id": 0, "initializer_range": 0.1}
    return hf.AutoModelForCausalLM.from_config(hf.AutoConfig.for_model(name, **options)).train()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "precision", "unfused"),
    [
        ("llama", "fp32", set()),
        ("llama", "bf16", set()),
        ("llama", "T4", set()),
        ("gemma3_text", "fp32", set()),  # norms with 1 + weight, also on transposed queries
        ("phi3", "fp32", set()),  # one layer for gate and up
        ("qwen3_5_text", "fp32", {"_Function"}),  # it rotates a part of each head, and here has one such layer
        ("cohere", "fp32", {"_normalised", "_fusable_gradients"}),  # it rotates neighbouring pairs
        ("gpt_oss", "fp32", {"_product", "_gradients"}),  # eager attention
    ],
)
def test_sketches_are_those_of_the_unmodified_model(name, precision, unfused, ran, caplog):
    assert_sketches_are_autograds(build(name), 12, precision)
    assert ran >= ALL - unfused
    assert "unfused" not in caplog.text


def test_other_lengths_and_checkpointing_compile_nothing_anew():
    model = build("llama").cuda()
    _optimizer = Flora(model, rank=8)

    def train(rows, tokens):
        ids = torch.randint(tiny.VOCAB, (rows, tokens), device="cuda")
        model(input_ids=ids, labels=ids, use_cache=False).loss.backward()

    train(1, 7)
    with torch.compiler.set_stance("fail_on_recompile"), mock.patch.object(fusion, "_warn_once") as warn:
        train(3, 11)
        enable_checkpointing(model)
        train(1, 30)
    assert not warn.called


@pytest.mark.parametrize("cause", ["Cannot find a working triton installation", "its results differ"])
def test_a_compiler_that_is_missing_or_wrong_is_left_out_with_one_warning(cause, monkeypatch, caplog):
    def compile_badly(function):
        if "triton" in cause:
            raise RuntimeError(f"{cause}. Either the package is not installed or it is too old.")
        order = (lambda tensor: tensor) if function is torch.cos else torch.flipud  # only its first trial is right
        return lambda by_token, *others: function(*map(order, by_token), *others)

    fusion.works_on.cache_clear()
    monkeypatch.setattr(fusion, "_compiled", {})
    monkeypatch.setattr(fusion, "compile_by_token", compile_badly)
    assert_sketches_are_autograds(build("llama"), 12, "fp32")
    assert caplog.text.count(cause) == 1


def test_with_torch_compile_turned_off_the_plain_path_runs(monkeypatch, caplog):
    fusion.works_on.cache_clear()
    monkeypatch.setattr(fusion, "_compiled", {})
    with torch.compiler.set_stance("force_eager"):
        assert_sketches_are_autograds(build("llama"), 12, "fp32")
    assert list(fusion._compiled.values()) == [None]
    assert caplog.text.count("it is turned off") == 1


def test_a_function_that_is_no_rotation_keeps_its_own_backward_pass(monkeypatch):
    def stretch(query, key, cos, sin):
        return query * cos[:, None] + query.roll(1, -1) * sin[:, None], key

    monkeypatch.setattr(hf.models.llama.modeling_llama, "apply_rotary_pos_emb", stretch)
    assert_sketches_are_autograds(build("llama"), 12, "fp32")


def test_another_librarys_kernel_for_the_rotation_stays(ran, monkeypatch):
    def kernel(query, *others, original=hf.models.llama.modeling_llama.apply_rotary_pos_emb):
        if not query.is_cuda:
            raise ValueError("Pointer argument cannot be accessed from Triton")
        return original(query, *others)

    monkeypatch.setattr(hf.models.llama.modeling_llama, "apply_rotary_pos_emb", kernel)
    assert_sketches_are_autograds(build("llama"), 12, "fp32")
    assert ran >= ALL - {"_Function"}
    assert "_Function" not in ran


def test_a_large_loss_scale_does_not_fail_the_check(monkeypatch, caplog):
    monkeypatch.setattr(fusion, "_compiled", {})
    model = build("llama").cuda()
    _optimizer = Flora(model, params=[model.lm_head.weight], rank=8, chunked_loss=True)
    with torch.autocast("cuda", torch.float16):
        loss = model(**measures.batch()).loss
    (loss * 2**20).backward()
    assert fused_loss.deltas in {key[0] for key in fusion._compiled}
    assert "unfused" not in caplog.text


def test_a_gradient_penalty_is_that_of_the_unmodified_model():
    gradients = []
    for lean in (False, True):
        model = tiny.build(attn_implementation="eager", **ALIGNED).cuda()
        _optimizer = Flora(model, params=[model.lm_head.weight], lean=lean)
        inputs = model.model.embed_tokens(measures.batch()["input_ids"]).detach().requires_grad_()
        (first,) = torch.autograd.grad(model.model(inputs_embeds=inputs)[0].sin().sum(), inputs, create_graph=True)
        gradients += torch.autograd.grad(first.square().sum(), inputs)
    assert (gradients[1] - gradients[0]).norm() <= 1e-3 * gradients[0].norm()


@needs_imitation
def test_a_gpu_without_bf16_compiles_none(capability, ran):
    capability(7, 5)
    fusion._compiled.clear()
    assert_sketches_are_autograds(build("llama"), 12, "T4")
    assert ran >= ALL - {"_Function"}
    assert "bfloat16" not in str(list(fusion._compiled))
