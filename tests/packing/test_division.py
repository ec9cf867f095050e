"""Dividing rows among micro-batches, checked on random rows against what each property says directly."""

import numpy as np
import pytest

from flora_hf.packing.division import SHORTEST_SHARED, Division, PaddedDivision, TokenRow, shareable_starts
from flora_hf.packing.micro_batches import pack


def random_rows(seed):
    """Each row begins with a part of an earlier one, so that starts are shared at several depths."""
    chance, rows = np.random.default_rng(seed), []
    for _ in range(chance.integers(1, 12)):
        start = rows[chance.integers(len(rows))].input_ids[: chance.integers(40)] if rows else []
        ids = np.concatenate([start, chance.integers(1, 4, chance.integers(2, 30))]).astype(np.int64)
        rows.append(TokenRow(ids, np.where(np.arange(len(ids)) < chance.integers(1, len(ids)), -100, ids)))
    return rows


@pytest.mark.parametrize("seed", range(20))
def test_each_row_goes_once_and_finds_its_own_tokens_and_labels(seed):
    rows, capacity = random_rows(seed), 30 + 5 * seed
    division = Division([len(row.input_ids) for row in rows], shareable_starts(rows))
    groups = division.groups(capacity)
    assert sorted(row for group in groups for row in group) == list(range(len(rows)))
    for group in groups:
        layout = division.layout(group)
        assert layout.tokens <= capacity or len(group) == 1
        packed = {name: values[0].numpy() for name, values in pack([rows[row] for row in group], layout).items()}
        for row, keys in zip(group, layout.keys, strict=True):
            assert packed["input_ids"][keys].tolist() == rows[row].input_ids.tolist()
            assert packed["position_ids"][keys].tolist() == list(range(len(keys)))
        learned = np.concatenate([rows[row].labels[rows[row].labels != -100] for row in group])
        assert packed["labels"][packed["labels"] != -100].tolist() == learned.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_a_row_shares_all_that_it_has_in_common_and_does_not_learn_from(seed):
    rows = random_rows(seed)
    for (index, other), shared in np.ndenumerate(shareable_starts(rows)):
        ids, labels = (values.tolist() for values in rows[index][:2])
        most = max(
            count
            for count in range(len(ids))
            if ids[:count] == rows[other].input_ids[:count].tolist() and set(labels[: count + 1]) == {-100}
        )
        assert shared == (most if index != other and most >= SHORTEST_SHARED else 0)


def test_a_process_can_make_as_many_passes_as_another():
    assert sorted(map(len, Division([5] * 6).groups(100, fewest=3))) == [1, 2, 3]
    with pytest.raises(ValueError, match="2 rows cannot fill 3"):
        Division([5, 5]).groups(100, fewest=3)


def test_padded_groups_have_rows_of_like_length_and_count_their_padding():
    assert PaddedDivision([900, 100, 600, 90, 700]).groups(2000) == [[0, 4], [2], [1, 3]]
