import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparkbpa import InputError
from sparkbpa.stability.blocks import Blocks


@given(
    length=st.integers(1, 20),
    gap=st.integers(0, 10),
    groups=st.integers(2, 4),
    offset=st.booleans(),
    seed=st.integers(0, 99),
)
def test_groups_are_equal_and_a_gap_apart(length, gap, groups, offset, seed):
    for draw in Blocks(length, gap, offset, groups).draw(np.arange(7, 200), 5, seed):
        assert len({len(rows) for rows in draw}) == 1
        assert len(draw[0]) % length == 0
        for at, rows in enumerate(draw):
            others = np.concatenate(draw[:at] + draw[at + 1 :])
            assert np.abs(rows[:, None] - others).min() > gap


def test_the_papers_blocks_are_the_odd_ones():
    blocks = Blocks(52, 52, random_offset=False)
    assert [rows[0] for rows in blocks.cut(np.arange(520))] == [0, 104, 208, 312, 416]
    assert blocks.distinct_pairs(np.arange(520)) == 15


def test_missing_steps_shift_no_block():
    rows = np.delete(np.arange(30), [2, 10, 11, 12, 13])
    assert [list(block) for block in Blocks(4, 6, False).cut(rows)] == [[0, 1, 3], [20, 21, 22, 23]]


def test_random_offsets_use_all_the_data():
    draws = Blocks(10, 10, random_offset=True).draw(np.arange(200), 100, seed=0)
    assert len(np.unique(np.concatenate([rows for draw in draws for rows in draw]))) == 200


def test_too_few_blocks_name_the_remedy():
    with pytest.raises(InputError, match=r"1 block.*Lower --block-length"):
        Blocks(60, 60, False).draw(np.arange(100), 5, seed=0)
