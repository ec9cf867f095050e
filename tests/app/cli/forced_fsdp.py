"""`flora-hf`, with accelerate put into the FSDP2 mode that it would only choose by itself on GPUs."""

from accelerate import PartialState
from accelerate.utils import DistributedType, FullyShardedDataParallelPlugin
from transformers import Trainer

from flora_hf.app.cli.main import main

create_accelerator = Trainer.create_accelerator_and_postprocess


def create_sharding_accelerator(trainer):
    create_accelerator(trainer)
    state = trainer.accelerator.state
    state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    trainer.is_fsdp_enabled = True
    state.fsdp_plugin = FullyShardedDataParallelPlugin(
        fsdp_version=2, auto_wrap_policy="transformer_based_wrap", state_dict_type="FULL_STATE_DICT"
    )


if __name__ == "__main__":
    Trainer.create_accelerator_and_postprocess = create_sharding_accelerator
    main()
