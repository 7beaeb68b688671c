"""Confirmation's kernels, against plain least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sparkbpa.confirm.ranks import RankRequest, start_ranking
from sparkbpa.confirm.stepwise import LinearModel, stepwise
from sparkbpa.model.design import Design
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import Cleaning
from sparkbpa.prepare.events import _sharpest_shift
from sparkbpa.scan.candidates import Question, answer, merge
from sparkbpa.stability.blocks import Blocks

T = 90
WEIGHT = 0.4


def residual(values, controls):
    fixed = np.column_stack([np.ones(values.shape[0]), *controls])
    return values - fixed @ np.linalg.lstsq(fixed, values, rcond=None)[0]


def slow_rank(proposal, given_too, columns, y, control, rows):
    def on_rows(values, lag=0):
        return values[rows - lag] - WEIGHT * values[rows - lag - 1]

    held = [on_rows(control), *(on_rows(columns[key], key[1]) for key in given_too)]
    target = residual(on_rows(y), held)
    corr = {}
    for key, values in columns.items():
        column = on_rows(values - values[0], key[1])
        x = residual(column, held)
        varies = np.linalg.norm(x) > 1e-6 * np.linalg.norm(column)
        corr[key] = abs(np.corrcoef(x, target)[0, 1]) if varies else 0
    r = corr[proposal]
    degrees = len(rows) - len(held) - 2
    p_value = 2 * stats.t.sf(r * np.sqrt(degrees / (1 - r * r)), degrees)
    beaten_by = sum(other > r * (1 + 1e-7) for other in corr.values())
    return max(1 + beaten_by, np.ceil(len(columns) * p_value))


@pytest.mark.parametrize("pieces", [None, 1, 7])
def test_ranks_are_those_of_one_regression_for_each_predictor(pieces):
    random = np.random.default_rng(0)
    x = random.normal(size=(60, T))
    control = random.normal(size=T)
    y = x[0] + 0.5 * np.roll(x[1], 1) + control + random.normal(size=T)
    x[5] = 1e7 + x[0] + 0.01 * x[5]  # a close rival, far from zero
    x[6] = 3 - 2 * x[1]  # a tie
    x[7] = random.poisson(0.03, T)  # constant on some halves
    x[8] = 1e-12 * x[8]
    pool = {f"s{j:02d}": values for j, values in enumerate(x)}
    other = np.roll(random.normal(size=T) + y, 1)
    design = Design("y", y, control[None], (0, 1), {("other", 1): other}, (WEIGHT,))
    held = [("s00", 0), ("s01", 1), ("other", 1)]
    judged = [*held, ("s09", 0), ("s07", 1)]
    halves = [half for pair in Blocks(8, 2, True).draw(design.rows, 3, 0) for half in pair]
    models = (LinearModel.of(design, pool, names) for names in (held, judged))
    request = RankRequest(*models, halves, {})

    competitors = SeriesBatch(np.array(list(pool), dtype=object), x)
    if pieces:
        batches = map(SeriesBatch, *(np.array_split(part, pieces) for part in competitors))
        asked = [Question(Cleaning("none", np.arange(T)), request)]
        (counts,) = merge(asked, [answer(asked, set(), [batch]) for batch in batches]).answers
        ranks = start_ranking(request, 121, None).ranks(counts)
    else:
        ranks = start_ranking(request, 121, competitors).ranks(0)

    columns = {(name, lag): values for name, values in pool.items() for lag in (0, 1)}
    columns["other", 1] = np.roll(other, -1)
    for proposal in judged:
        given_too = [key for key in held if key != proposal]
        expected = [slow_rank(proposal, given_too, columns, y, control, rows) for rows in halves]
        assert list(ranks[proposal]) == expected


def test_stepwise_finds_a_pair_that_matters_only_together_and_the_noises_filter():
    random = np.random.default_rng(1)
    x = random.normal(size=(200, 400))
    noise = random.normal(size=400)
    for t in range(1, 400):
        noise[t] += 0.7 * noise[t - 1]
    x[1] = x[0] + 0.7 * x[1]
    y = 1.5 * (x[1] - x[0]) + noise
    pool = {f"s{j:03d}": values for j, values in enumerate(x)}
    model = stepwise(Design("y", y, np.zeros((0, 400)), (0,)), pool, 100_000, least_order=0)
    assert list(model.predictors) == [("s000", 0), ("s001", 0)]
    assert model.design.filter == (pytest.approx(0.7, abs=0.08),)


@given(st.integers(0, 99), st.sampled_from([(), (0.5,), (1.1, -0.3)]))
def test_the_sharpest_shift_is_that_of_an_exhaustive_search(seed, filter):
    random = np.random.default_rng(seed)
    y = np.where(random.random(60) < 0.05, np.nan, random.normal(size=60))
    design = Design("y", y, random.normal(size=(1, 60)), (0,), filter=filter)

    def rss(step):
        controls = np.vstack([design.controls, np.arange(60) >= step])
        shifted = Design("y", y, controls, (0,), filter=filter)
        return np.square(shifted.response(design.rows)).sum()

    assert rss(_sharpest_shift(design)) == pytest.approx(min(map(rss, design.rows[4:-3])))


@given(st.integers(1, 9), st.integers(0, 5), st.integers(2, 3), st.integers(0, 99))
def test_widened_groups_keep_their_rows_and_stay_a_gap_apart(length, gap, groups, seed):
    rows = np.flatnonzero(np.random.default_rng(seed).random(150) < 0.9)
    blocks = Blocks(length, gap, True, groups)
    (draw,) = blocks.draw(rows, 1, seed)
    widened = blocks.widened(draw, rows)
    for number, (before, after) in enumerate(zip(draw, widened, strict=True)):
        assert set(before) <= set(after) <= set(rows)
        for other in widened[:number]:
            assert np.abs(after[:, None] - other).min() > gap
