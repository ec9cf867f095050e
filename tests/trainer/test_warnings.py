import pytest

from tests import tiny


def warnings_of(caplog, folder, **flags):
    stop = tiny.Call(on_step_end=lambda control, **_: setattr(control, "should_training_stop", True))
    tiny.trainer(folder, extras={"callbacks": [stop]}, **flags).train()
    return [record.message for record in caplog.records if record.levelname == "WARNING" and record.name == "flora_hf"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, None),
        ({"adam_beta1": 0.8, "optim_args": "rank=full,beta1=0.8"}, None),
        ({"adam_beta1": 0.0}, None),
        ({"adam_beta2": 0.95}, "ignores adam_beta2=0.95."),
        ({"adam_beta1": 0.8, "adam_beta2": 0.95}, "adam_beta1=0.8 and adam_beta2=0.95. For momentum, set beta1=0.8"),
    ],
)
def test_ignored_adam_settings_get_one_warning(flags, expected, caplog, tmp_path):
    assert [expected in text for text in warnings_of(caplog, tmp_path, **flags)] == [True] * bool(expected)


@pytest.mark.parametrize(("updates", "advice"), [(3, "without beta1."), (25, "Try kappa=10."), (900, "Try kappa=45.")])
def test_a_run_that_never_redraws_is_advised_a_kappa_that_keeps_momentum(updates, advice, caplog, tmp_path):
    (text,) = warnings_of(caplog, tmp_path, optim_args="rank=5,beta1=0.9", max_steps=updates)
    assert text.endswith(advice)
