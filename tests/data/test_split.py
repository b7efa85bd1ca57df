from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsketch import LsketchError
from lsketch.data.split import Sampling, sharded_loader, split_indices, training_loader

INDICES = SimpleNamespace(__getitems__=list)  # examples that are their own index


@given(st.integers(3, 600), st.sampled_from(["random", "ordered"]), st.integers(0, 9))
def test_the_parts_cover_the_collection_once(count, split, seed):
    train, val, test = split_indices(count, split, 0.2, 0.15, None, seed)
    assert sorted(train + val + test) == list(range(count))
    assert min(map(len, (train, val, test))) >= 1
    assert abs(len(test) - 0.2 * count) < 1
    assert split == "random" or train + val + test == list(range(count))
    assert split_indices(count, split, 0.2, 0.15, 1, seed)[1:] == (val, test)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((2, "random", 0.2), "Too few"), ((9, "shuffled", 0.2), "'random' or 'ordered'"), ((9, "random", 1), "below 1")],
)
def test_impossible_splits_are_refused(arguments, message):
    with pytest.raises(LsketchError, match=message):
        split_indices(*arguments, 0.15, None, 0)


@given(st.integers(1, 9), st.integers(1, 5))
def test_shards_repeat_no_matrix_and_are_equally_long(count, world):
    shards = [list(sharded_loader(INDICES, list(range(count)), 2, rank, world)) for rank in range(world)]
    assert sorted(index for shard in shards for batch in shard for index in batch) == list(range(count))
    assert len(set(map(len, shards))) == 1


def test_two_processes_together_take_the_batches_of_one():
    alone, first, second = (
        sum(training_loader(INDICES, [2, 3, 5, 7, 11], Sampling(3, 4), *place), [])
        for place in ((0, 1), (0, 2), (1, 2))
    )
    assert (first, second) == (alone[::2], alone[1::2])
    assert sorted(alone[:5]) == [2, 3, 5, 7, 11]
