import gc
import json

import pytest
import torch
import transformers as hf

from flora_hf import Flora
from flora_hf.app.cli.main import main
from flora_hf.app.models.vision import freeze_tower
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.predict import build_without_weights, predict
from flora_hf.app.plan.workload import RowImages, Workload
from flora_hf.app.recipe.callbacks.memory import PeakMemory
from flora_hf.compat.transformers import enable_checkpointing
from tests.app.models import checkpoints


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("trains_vision", "checkpointing"), [(False, True), (True, False), (True, True)])
def test_the_prediction_covers_the_peak_of_a_model_whose_tower_is_most_of_it(trains_vision, checkpointing):
    config = checkpoints.config_of("qwen3_vl")
    config.image_token_id = 5
    config.vision_config.update({"hidden_size": 64, "intermediate_size": 256, "depth": 6})
    images, model = RowImages(64, trains_vision), hf.AutoModelForMultimodalLM.from_config(config).train()
    blank = build_without_weights(config, torch.float32, images=images)
    predicted = predict(blank, Method.flora("rank=8"), Workload(1, 72, 72, checkpointing, "cpu", images=images))

    if not trains_vision:
        freeze_tower(model)
    if checkpointing:
        enable_checkpointing(model)
    ids, optimizer = torch.tensor([[7] * 4 + [5] * 64 + [7] * 4]), Flora(model, rank=8, chunked_loss=True)
    inputs = {"input_ids": ids, "labels": ids, "mm_token_type_ids": (ids == 5).long(), "use_cache": False}
    gc.collect()
    with PeakMemory(model) as measured:
        model(**inputs, pixel_values=torch.randn(256, 96), image_grid_thw=torch.tensor([[1, 16, 16]])).loss.backward()
        optimizer.step()
    assert predicted.weights == measured.resting
    assert 0.95 <= (predicted.peak - predicted.weights) / (measured.bytes - measured.resting) <= 1.5


@pytest.mark.slow
def test_plan_adds_the_images_tokens_to_a_row_and_needs_a_tower(tmp_path, chat_model, capsys, refused, monkeypatch):
    monkeypatch.setattr("flora_hf.app.plan.advice.METHODS", [Method.flora()])
    (config := checkpoints.config_of("mistral3")).save_pretrained(tmp_path)
    main(["plan", str(tmp_path), "--seq-len", "8", "--image-tokens", "4", "--json"])
    plan = json.loads(capsys.readouterr().out)
    assert plan["seq_len"] == 12
    assert plan["parameters"] == hf.AutoModelForMultimodalLM.from_config(config).num_parameters()
    assert "vision tower" in refused(["plan", str(chat_model), "--seq-len", "8", "--image-tokens", "4"])
