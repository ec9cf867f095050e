import pytest

from tests.gpu import needs_cuda

pytestmark = needs_cuda
pytest.importorskip("datasets")
pytest.importorskip("PIL")


@pytest.mark.mostly_slow
@pytest.mark.parametrize("family", ["qwen3_vl", "qwen3_5", "gemma3", "gemma4", "mistral3", "llava", "idefics3"])
def test_the_loss_and_the_update_on_images_are_autograds_on_the_cpu(family, tmp_path, monkeypatch):
    from tests import toy_images
    from tests.image_parity import assert_update_is_autograds

    monkeypatch.setattr("torch.backends.cudnn.allow_tf32", False)  # a tower's first layer is a convolution
    flags = "--use_cpu", False, "--do_predict", family == "qwen3_vl"
    with toy_images.saved_models(tmp_path) as folder_of:
        results = assert_update_is_autograds(folder_of(family), tmp_path, monkeypatch, *flags, tolerance=1e-3)
    assert "peak_device_mib" in results  # so it ran there
