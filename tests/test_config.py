import subprocess
import sys

import numpy as np
import pytest

from flora_hf import FloraConfig


def test_defaults_are_the_documented_ones():
    assert vars(FloraConfig.from_optim_args(None)) == {
        "rank": 256, "projection": "fold", "embeddings": False, "target_modules": None, "beta1": None,
        "momentum_rank": None, "kappa": 1000, "transfer": "stable", "factored": True, "scale_parameter": False,
        "layerwise": False, "chunked_loss": None, "seed": None, "update": None, "lean": True, "tiles": True,
        "weight_bits": 16, "hold_steps": None,
        "relative_lr": None,
    }  # fmt: skip


def test_optim_args_are_read_with_their_types():
    text = "rank=Full, embeddings=True,beta1=9e-1,momentum_rank=8,target_modules=Q_proj|v_proj,"
    expected = FloraConfig(rank="full", embeddings=True, beta1=0.9, momentum_rank=8, target_modules="Q_proj|v_proj")
    assert FloraConfig.from_optim_args(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rnak=8", "Unknown FLORA option 'rnak'. Did you mean 'rank'?"),
        ("rank=0", "'rank'.*not 0"),
        ("rank=1.5", "'rank'.*not 1.5"),
        ("rank=true", "'rank'.*not True"),
        ("rank", "name=value"),
        ("rank=4,rank=8", "'rank' is given twice"),
        ("projection=svd", "'projection'.*'svd'"),
        ("embeddings=maybe", "'embeddings'.*'maybe'"),
        ("beta1=1", r"'beta1'.*\[0, 1\)"),
        ("beta1=-0.1", "'beta1'"),
        ("beta1=nan", "'beta1'"),
        ("beta1=0.9,kappa=0", "'kappa'"),
        ("beta1=0.9,transfer=x", "'transfer'"),
        ("kappa=10", "kappa=10 has no effect without momentum"),
        ("kappa=1000", "kappa=1000 has no effect without momentum"),
        ("momentum_rank=4", "momentum_rank=4 has no effect"),
        ("target_modules=(", "bad pattern"),
        ("target_modules=q,v", r"join several target_modules with '\|'"),
        ("lr=0.1", "Set `learning_rate` in TrainingArguments"),
    ],
)
def test_bad_option_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        FloraConfig.from_optim_args(text)


def test_numpy_numbers_become_plain():
    config = FloraConfig(rank=np.int64(4), beta1=np.float64(0.5))
    assert (type(config.rank), type(config.beta1)) == (int, float)


def test_import_loads_nothing_heavy():
    check = "import sys, flora_hf; print({'torch', 'datasets', 'matplotlib', 'transformers'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"
