"""More scenarios for `worker.py`: the ways in which a Trainer's model comes to be sharded."""

import gc
import inspect
import re

import peft
import torch
import torch.distributed as dist
import transformers as hf
from accelerate import PartialState
from accelerate.utils import DistributedType, FullyShardedDataParallelPlugin
from torch.distributed.fsdp import CPUOffloadPolicy
from torch.distributed.tensor import DTensor
from transformers import trainer
from transformers.distributed import DistributedConfig

from tests import shallow, tiny

OPTIONS = "rank=5,beta1=0.9,kappa=2"
# An older Trainer wraps such a model in DDP and fails, with any optimizer.
TRAINS_SHARDED_ON_LOAD = "is_distributed_loading_by_transformers" in inspect.getsource(trainer)
PLUGINS = {
    "usual": {},
    "offload": {"cpu_offload": CPUOffloadPolicy(pin_memory=False)},
    "first process loads": {"cpu_ram_efficient_loading": True},
    "checkpointing": {"activation_checkpointing": True},
}


def build():
    return shallow.build("llama", torch.float64)


def steps_of(way):
    """The third step carries the momentum over to a new projection, which depends only on where the shards live."""
    return 3 if way in ("usual", "offload") else 2


def with_adapters(model):
    torch.manual_seed(0)
    return peft.get_peft_model(model, peft.LoraConfig(r=8, target_modules="all-linear", init_lora_weights=False))


def unsharded_weights(model):
    named = {name.replace("_checkpoint_wrapped_module.", ""): w for name, w in tiny.weights(model).items()}
    return {name: w.full_tensor() if isinstance(w, DTensor) else w for name, w in named.items()}


def sharding_trainer(folder, model, plugin=None, **flags):
    """accelerate only chooses FSDP by itself on GPUs."""
    PartialState().distributed_type = DistributedType.MULTI_CPU
    run = tiny.trainer(folder, model, **{"optim_args": OPTIONS, **flags})
    state = run.accelerator.state
    state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    state.fsdp_plugin = FullyShardedDataParallelPlugin(
        fsdp_version=2, auto_wrap_policy="transformer_based_wrap", **(plugin or {})
    )
    run.is_fsdp_enabled = True
    return run


def ended(run, **kwargs):
    run.train(**kwargs)
    return {"weights": unsharded_weights(run.model), "norms": tiny.logged(run, "grad_norm")}


def costs(folder, **flags):
    """The share of the weights' bytes that is held between updates, and the gathers of one update."""

    def held():
        gc.collect()
        tensors = (getattr(x, "_local_tensor", x) for x in gc.get_objects() if issubclass(type(x), torch.Tensor))
        plain = [x.untyped_storage() for x in tensors if type(x) in (torch.Tensor, torch.nn.Parameter) and x.is_cpu]
        return sum({storage.data_ptr(): storage.nbytes() for storage in plain}.values())

    before, found = held(), {}
    run = sharding_trainer(folder, tiny.build(hidden_size=96, intermediate_size=200), max_steps=2, **flags)
    total, profile = sum(weight.nbytes for weight in run.model.parameters()), torch.profiler.profile()

    def measure(state, **_):
        if state.global_step == 1:
            found["held"] = (held() - before) / total
            profile.start()
        if state.global_step == 2:
            profile.stop()

    run.add_callback(tiny.Call(on_step_end=measure))
    run.train()
    return {**found, "gathers": sum(bool(re.match("c10d::.*allgather", event.name)) for event in profile.events())}


def scenarios(folder, rank):
    if rank == 0:
        build().save_pretrained(folder / "llama")
    dist.barrier()
    on_load = {"on load": lambda model: model, "adapters on load": with_adapters} if TRAINS_SHARDED_ON_LOAD else {}
    for name, wrap in on_load.items():
        model = hf.LlamaForCausalLM.from_pretrained(folder / "llama", distributed_config=DistributedConfig(fsdp_size=2))
        yield f"sharded-{name}", ended(tiny.trainer(folder, wrap(model), optim_args=OPTIONS, max_steps=steps_of(name)))

    for name, plugin in PLUGINS.items():
        yield f"sharded-{name}", ended(sharding_trainer(folder, build(), plugin, max_steps=steps_of(name)))
    yield "sharded-adapters", ended(sharding_trainer(folder, with_adapters(build()), max_steps=steps_of("adapters")))

    def saving(options):
        flags = {"optim_args": options, "save_strategy": "steps", "save_steps": 2, "gradient_accumulation_steps": 1}
        return sharding_trainer(folder / "shards", build(), {"state_dict_type": "SHARDED_STATE_DICT"}, **flags)

    checkpoint = {"resume_from_checkpoint": str(folder / "shards" / "checkpoint-2")}
    for rule in ("orthogonal", "adafactor"):
        first = ended(saving(f"{OPTIONS},update={rule}"))
        yield f"shards-{rule}", first | {"resumed": ended(saving(f"{OPTIONS},update={rule}"), **checkpoint)["weights"]}
    try:
        ended(saving(OPTIONS), **checkpoint)
    except ValueError as error:
        yield "refusal-shards of another rule", str(error)

    yield "costs-flora", costs(folder, optim_args="rank=5")
    yield "costs-adamw", costs(folder, optim="adamw_torch", optim_args=None)
