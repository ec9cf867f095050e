"""Ways in which the Trainer can make an optimizer like ours train wrongly."""

import gc

import pytest
import torch
import transformers as hf
from torch import nn

from flora_hf import Flora
from flora_hf.trainer.lookup import unwrap
from tests import tiny


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", ["rank=5", "rank=5,embeddings=true,beta1=0.9,kappa=2"])
def test_resumed_run_continues_bit_for_bit(options, dtype, tmp_path):
    def run(seed):
        model = tiny.build("gpt2", dtype, seed, resid_pdrop=0.1)
        return tiny.trainer(tmp_path, model, optim_args=options, max_steps=5, save_strategy="steps", save_steps=3)

    uninterrupted, resumed = run(0), run(1)
    uninterrupted.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-3"))
    tiny.assert_same(uninterrupted.model, resumed.model)
    assert resumed.model.lm_head.weight is resumed.model.transformer.wte.weight


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"optim_args": "rank=6"}, "saved with rank=5, but now rank=6"),
        ({}, {"optim_args": "rank=5,projection=gaussian"}, "projection='fold'"),
        ({}, {"optim": "adamw_torch"}, "trained with optim='flora'"),
        ({"optim": "adafactor"}, {}, "saved by Adafactor"),
    ],
)
def test_resuming_with_other_settings_is_refused_by_name(first, second, message, tmp_path):
    tiny.trained(tmp_path, save_strategy="steps", **first)
    with pytest.raises(ValueError, match=message):
        tiny.trainer(tmp_path, max_steps=5, **second).train(resume_from_checkpoint=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("divided_by_tokens", [True, False])
def test_accumulating_equals_one_large_batch_also_in_a_short_last_step(divided_by_tokens, tmp_path):
    def run(size, steps):
        options = {"per_device_train_batch_size": size, "gradient_accumulation_steps": steps, "max_steps": -1}
        trainer = tiny.trainer(tmp_path, tiny.build("llama", torch.float64), tiny.examples(count=10), **options)
        trainer.model_accepts_loss_kwargs = divided_by_tokens
        trainer.train()
        return trainer

    accumulated, large = run(1, 4), run(4, 1)
    assert tiny.logged(accumulated, "grad_norm") == pytest.approx(tiny.logged(large, "grad_norm"), rel=1e-4)
    tiny.assert_same(accumulated.model.get_input_embeddings(), large.model.get_input_embeddings(), 1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"max_grad_norm": 0}, {"max_grad_norm": 0, "optim_args": "rank=12,layerwise=true"}]
)
def test_logged_norm_estimates_the_true_one_and_the_learning_rate_is_the_one_used(options, tmp_path):
    learning_rates = []
    spy = tiny.Call(on_pre_optimizer_step=lambda optimizer, **_: learning_rates.append(optimizer.param_groups[0]["lr"]))
    run = tiny.trainer(tmp_path, extras={"callbacks": [spy]}, **{"optim_args": "rank=12", **options})
    reference = tiny.trainer(tmp_path, optim="adafactor")
    run.train()
    reference.train()
    assert tiny.logged(run, "grad_norm")[0] == pytest.approx(tiny.logged(reference, "grad_norm")[0], rel=0.05)
    assert tiny.logged(run, "learning_rate") == learning_rates


def test_clipping_reaches_every_gradient(tmp_path):
    norms = []

    def measure(model, optimizer, **_):
        sums = [tiny.sketch_of(unwrap(optimizer), weight).stored.flatten() for weight in model.parameters()]
        norms.append(torch.cat(sums).norm().item())

    tiny.trained(tmp_path, max_grad_norm=0.01, extras={"callbacks": [tiny.Call(on_pre_optimizer_step=measure)]})
    assert norms == pytest.approx([0.01] * 3, rel=1e-3)


def checkpointing(name, reentrant):
    if not hasattr(hf.TrainingArguments, name):
        pytest.skip(f"this transformers has no {name}")
    return {name: True, f"{name}_kwargs": {"use_reentrant": reentrant}}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("flag", ["gradient_checkpointing", "activation_checkpointing"])
@pytest.mark.parametrize("frozen_inputs", [False, True])
def test_activation_checkpointing_changes_nothing(flag, frozen_inputs, tmp_path):
    def model():
        built = tiny.build("llama", torch.float64)
        built.model.layers[1].mlp.up_proj.weight = built.model.layers[0].mlp.up_proj.weight
        built.get_input_embeddings().requires_grad_(not frozen_inputs)
        return built

    expected = tiny.trained(tmp_path, model())
    for reentrant in (False, True):
        tiny.assert_same(tiny.trained(tmp_path, model(), **checkpointing(flag, reentrant)), expected, 1e-10)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["gpt2", "t5", "mixtral", "bart"])
def test_layerwise_with_accumulation_and_tied_weights_changes_nothing(name, tmp_path):
    def run(layerwise, checkpointed):
        options = f"rank=5,beta1=0.9,kappa=2,layerwise={layerwise}"
        model = tiny.build(name, torch.float64)
        return tiny.trained(tmp_path, model, optim_args=options, max_grad_norm=0, gradient_checkpointing=checkpointed)

    expected = run(layerwise=False, checkpointed=False)
    for checkpointed in (False, True):
        tiny.assert_same(run(layerwise=True, checkpointed=checkpointed), expected, 1e-10)


def test_bf16_autocast_follows_fp32(tmp_path):
    runs = [tiny.trainer(tmp_path, learning_rate=1e-3)]
    runs[0].train()
    runs[0].accelerator.state._reset_state(True)
    runs.append(tiny.trainer(tmp_path, learning_rate=1e-3, bf16=True))
    runs[1].train()
    exact, rounded = (tiny.logged(run, "grad_norm") for run in runs)
    assert rounded != exact
    assert rounded == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_fp16_overflow_is_skipped_and_the_scale_never_reaches_the_norm(tmp_path):
    run, reference = tiny.trainer(tmp_path, max_steps=12), tiny.trainer(tmp_path, optim="adafactor", max_steps=12)
    for trainer in (run, reference):  # accelerate makes no scaler for the CPU, so give it what it would make for a GPU
        accelerator = trainer.accelerator
        accelerator.scaler, accelerator.native_amp = torch.amp.GradScaler("cpu", 2.0**22), True
        accelerator.state._mixed_precision = "fp16"
        trainer.train()
    norms = torch.tensor(tiny.logged(run, "grad_norm"))
    assert tiny.logged(run, "flora_skipped_updates")[-1] == (~norms.isfinite()).sum() > 0
    assert norms[-1] == pytest.approx(tiny.logged(reference, "grad_norm")[-1], rel=0.4)
    assert all(weight.isfinite().all() for weight in run.model.parameters())


def test_a_nan_batch_is_skipped_and_logged(tmp_path):
    class NanInSecondStep(hf.Trainer):
        def compute_loss(self, *args, **kwargs):
            return super().compute_loss(*args, **kwargs) * (torch.nan if self.state.global_step == 1 else 1)

    run = tiny.trainer(tmp_path, kind=NanInSecondStep)
    run.train()
    assert tiny.logged(run, "flora_skipped_updates") == [0, 1, 1]
    assert all(weight.isfinite().all() for weight in run.model.parameters())


def test_partly_accumulated_gradients_are_dropped_after_running_out_of_memory(tmp_path):
    calls = []

    class RunsOutOfMemory(hf.Trainer):
        def training_step(self, model, inputs, *args):
            calls.append(len(inputs["labels"]))
            if len(calls) == 2:
                raise RuntimeError("CUDA out of memory.")
            return super().training_step(model, inputs, *args)

    found = tiny.trained(tmp_path, kind=RunsOutOfMemory, auto_find_batch_size=True)
    assert calls[-1] == 1
    tiny.assert_same(found, tiny.trained(tmp_path, kind=RunsOutOfMemory, per_device_train_batch_size=1))


def test_a_loss_that_takes_the_heads_weight_directly_trains_it(tmp_path):
    class FusedLoss(hf.Trainer):
        def compute_loss(self, model, inputs, **kwargs):
            logits = model.model(inputs["input_ids"]).last_hidden_state[:, :-1] @ model.lm_head.weight.T
            return nn.functional.cross_entropy(logits.mT, inputs["labels"][:, 1:]) / 2

    options = {"optim_args": "rank=5,embeddings=true"}
    bypassing = tiny.trained(tmp_path, tiny.build(dtype=torch.float64), kind=FusedLoss, **options)
    tiny.assert_same(bypassing, tiny.trained(tmp_path, tiny.build(dtype=torch.float64), **options), 1e-5)


def test_each_trial_of_model_init_starts_clean(tmp_path):
    run = hf.Trainer(model_init=lambda: tiny.build(), args=tiny.arguments(tmp_path), train_dataset=tiny.examples())
    run.train()
    first = run.model
    run.train()
    assert run.model is not first
    tiny.assert_same(run.model, first)
    tiny.assert_plain(first)


def test_training_twice_continues_with_fresh_projections(tmp_path):
    run = tiny.trainer(tmp_path)
    run.train()
    before = tiny.weights(run.model)
    run.train()
    assert tiny.logged(run, "flora_redraws") == [4, 5, 6]
    assert not any(torch.equal(weight, before[name]) for name, weight in run.model.named_parameters())
    tiny.assert_plain(run.model)


def test_an_interrupt_leaves_a_plain_model_that_trains_again(tmp_path):
    def interrupt(**_):
        raise KeyboardInterrupt

    run = tiny.trainer(tmp_path, extras={"callbacks": [tiny.Call(on_substep_end=interrupt)]})
    with pytest.raises(KeyboardInterrupt):
        run.train()
    tiny.assert_plain(run.model)
    run.remove_callback(tiny.Call)
    run.train()
    tiny.assert_same(run.model, tiny.trained(tmp_path))


@pytest.mark.slow
def test_memory_is_flat_over_many_updates(tmp_path):
    counts = {}

    def count(state, **_):
        if state.global_step in (20, 120):
            gc.collect()
            objects = gc.get_objects()
            tensors = [item for item in objects if issubclass(type(item), torch.Tensor) and not item.is_meta]
            counts[state.global_step] = len(tensors), sum(tensor.nbytes for tensor in tensors), len(objects)

    options = {"max_steps": 120, "logging_steps": 1000, "optim_args": "rank=5,beta1=0.9,kappa=10,momentum_rank=3"}
    tiny.trained(
        tmp_path, tiny.build("gpt2", n_layer=1), extras={"callbacks": [tiny.Call(on_step_end=count)]}, **options
    )
    assert counts[120][:2] == counts[20][:2]
    assert counts[120][2] - counts[20][2] < 100  # less than one object for each update


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpt2", "llama"])
def test_compiled_model_gives_the_same_result_from_one_graph(name):
    torch.compiler.reset()
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    one_layer = {"n_layer" if name == "gpt2" else "num_hidden_layers": 1}
    models = [tiny.build(name, torch.float64, **one_layer) for _ in range(2)]
    for model, forward in zip(
        models, (models[0], torch.compile(models[1], backend=backend, fullgraph=True)), strict=True
    ):
        optimizer = Flora(model, 1e-2, rank=5, embeddings=name == "gpt2", target_modules="mlp")
        model.loss_type = "ForCausalLM"  # or GPT-2 logs a warning, which breaks the graph
        for name_, weight in model.named_parameters():
            weight.requires_grad = not name_.endswith("c_attn.bias")
        optimizer.attach()
        for step in range(6):
            forward(**tiny.batch(seed=step), use_cache=False).loss.backward()
            if step % 2:
                optimizer.step()
                optimizer.zero_grad()
    assert len(graphs) == 1
    tiny.assert_same(*models, 1e-8)


@pytest.mark.slow
def test_the_trainers_torch_compile_changes_nothing(tmp_path):
    torch.compiler.reset()
    compiled = tiny.trained(tmp_path, tiny.build(num_hidden_layers=1), torch_compile_backend="aot_eager")
    hf.trainer.Accelerator().state._reset_state(True)
    tiny.assert_same(compiled, tiny.trained(tmp_path, tiny.build(num_hidden_layers=1)), 1e-4)


@pytest.mark.slow
def test_our_figures_reach_tensorboard(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    tiny.trained(tmp_path, report_to="tensorboard")
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")))).Reload()
    assert [event.value for event in events.Scalars("train/flora_redraws")] == [1, 2, 3]
    assert events.Scalars("train/flora_skipped_updates")[-1].value == 0
    assert events.Scalars("train/flora_state_mib")[-1].value > 0
