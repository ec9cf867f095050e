"""Sample replies of an offloaded model. The clock here counts the bytes that cross the bus, so no test is timed."""

from types import SimpleNamespace

import pytest

from flora_hf.app.cli.main import main
from tests import toy_chat
from tests.gpu import measures, needs_imitation
from tests.imitated_gpu.counts import totals

pytestmark = needs_imitation
pytest.importorskip("datasets")


def seconds_on_the_bus():
    return totals()["to_device"].bytes / 1e3


def test_they_take_a_tenth_of_training_unless_their_length_is_given(tmp_path, monkeypatch, capfd):
    from flora_hf.app.recipe import train_and_score
    from flora_hf.app.recipe.report import replies
    from flora_hf.app.tasks import generation

    spent = {"replies": 0, "training": 0}

    def timed(name, function):
        def run(*args):
            start, result = seconds_on_the_bus(), function(*args)
            spent[name] += seconds_on_the_bus() - start
            return result | {"train_runtime": spent[name]} if name == "training" else result

        return run

    monkeypatch.setattr(replies, "time", SimpleNamespace(monotonic=seconds_on_the_bus))
    monkeypatch.setattr(train_and_score, "_train", timed("training", train_and_score._train))
    monkeypatch.setattr(generation, "generate_ids", timed("replies", generation.generate_ids))
    model = toy_chat.save_model(tmp_path / "model", **measures.DEEP)
    rows = toy_chat.write_pairs(tmp_path / "rows.jsonl", 20)

    def train(output, flags):
        paths = {"--model_name_or_path": model, "--train_file": rows, "--output_dir": tmp_path / output}
        flags += " --memory 559MiB --optim_args rank=8,weight_bits=16 --total_batch_size 1 --learning_rate 1e-6"
        flags += " --keep_worse_weights true"
        main(["train", "chat", *(f"{name}={path}" for name, path in paths.items()), *flags.split()])

    train("long", "--max_steps 30")
    assert 0.05 < spent["replies"] / spent["training"] <= 0.1
    assert capfd.readouterr().err.count("The sample replies end after") == 2

    train("short", "--max_steps 1 --max_reply_length 3")
    assert "The sample replies end after" not in capfd.readouterr().err
