import numpy as np

from flora_hf.app.recipe.inputs.order import LikeLengths


def test_each_epoch_takes_every_row_once_with_little_padding_and_the_longest_first():
    lengths = np.random.default_rng(0).integers(10, 1000, 1003)
    first, again, second = (list(LikeLengths(lengths, 0, lambda epoch=epoch: (epoch, 4))) for epoch in (0, 0, 1))
    assert first == again != second
    assert sorted(first) == sorted(second) == list(range(1003))
    batches = lengths[first[:1000]].reshape(-1, 4)
    assert 4 * batches.max(1).sum() < 1.03 * batches.sum()  # 1.6 in a random order
    assert batches[0].max() == batches.max()
