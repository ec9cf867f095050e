"""What `import flora_hf` does to transformers, and to programs that never ask for FLORA."""

import copy
import re
import sys
import types

import pytest
import transformers

from flora_hf import Flora, FloraCallback
from flora_hf.compat import patches
from flora_hf.compat import transformers as compat
from tests import tiny


def test_a_run_with_adamw_trains_and_resumes_though_our_optimizer_cannot_be_imported(tmp_path, monkeypatch):
    light = re.compile(r"flora_hf(\.(config|messages|compat|trainer|optim))?")
    still_needed = ("compat.patches", "compat.transformers", "trainer.registration", "trainer.lookup")
    for name in [name for name in sys.modules if name.startswith("flora_hf")]:
        if name.removeprefix("flora_hf.") in ("trainer.checkpoints", "optim.record"):
            monkeypatch.delitem(sys.modules, name)  # so that their own imports run again
        elif not light.fullmatch(name) and not name.endswith(still_needed):
            monkeypatch.setitem(sys.modules, name, None)  # importing it now raises
    tiny.trained(tmp_path, optim="adamw_torch", max_steps=1, save_strategy="steps", save_steps=1)
    resumed = tiny.trainer(tmp_path, optim="adamw_torch", max_steps=2)
    assert resumed.train(resume_from_checkpoint=True).global_step == 2
    with pytest.raises(ImportError):
        tiny.trained(tmp_path / "flora")


def test_checkpointing_is_enabled_under_whichever_name_the_model_has():
    for name in ("activation_checkpointing_enable", "gradient_checkpointing_enable"):
        calls = []
        compat.enable_checkpointing(types.SimpleNamespace(**{name: lambda **given: calls.append(given)}), offload=True)  # noqa: B023
        assert calls == [{"offload": True}]


def test_a_missing_method_is_named_and_no_half_of_a_patch_stays():
    trainer = types.SimpleNamespace(_load_from_checkpoint=print)
    with pytest.raises(RuntimeError, match=r"relies on `SimpleNamespace\._load_best_model`"):
        patches.load_weights_with(trainer, print)
    assert vars(trainer) == {"_load_from_checkpoint": print}


def test_training_leaves_no_patch_on_the_trainer_or_the_model(tmp_path):
    run = tiny.trainer(tmp_path, optim="adamw_torch", extras={"callbacks": [FloraCallback()]})
    run.train()
    values = [value for owner in (run, *run.model.modules()) for value in vars(owner).values()]
    assert not [value for value in values if type(value).__module__ == patches.__name__]


def test_a_copy_of_a_patched_model_is_plain():
    model = tiny.build()
    _optimizer = Flora(model, rank=5)
    assert type(model.set_use_kernels).__module__ == patches.__name__
    assert copy.deepcopy(model).set_use_kernels.__func__ is transformers.PreTrainedModel.set_use_kernels
