"""The shortcuts of a scan change no answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparkbpa.confirm import ranks
from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.model.design import Design
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import TRANSFORMS, filtered, transformed
from sparkbpa.scan import segments
from sparkbpa.scan.correlations import FitResidual, ScanRequest
from sparkbpa.scan.pieces import Piece
from sparkbpa.scan.top import TopSeries
from sparkbpa.stability.blocks import Blocks

T = 300


def problem(seed, n_series, filter=(0.5,), lags=(0, 1)):
    """Series of every awkward kind, and controls that some fits lack."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n_series, T))
    steps = np.arange(T)
    x[5::10] = x[5::10].cumsum(axis=1)
    x[6::10] = random.poisson(0.02, x[6::10].shape)
    x[7::10] += 1e6 * (steps > 140)
    x[8::10] += 50 * np.sin(steps / 8)
    y = np.where(random.random(T) < 0.01, np.nan, x[0] + 0.3 * x[1] + random.normal(size=T))
    controls = np.array([np.sin(steps / 8), steps, steps == 77, steps > 250], float)
    design = Design("y", y, controls, lags, filter=filter)
    halves = [half for pair in Blocks(24, 2, True).draw(design.rows, 8, seed) for half in pair]
    return design, halves, SeriesBatch(np.array([f"s{j}" for j in range(n_series)], object), x)


def answer(request, batch):
    accumulator = request.accumulator()
    accumulator.add(Piece.of_clean(batch))
    return accumulator.result()


@given(st.integers(0, 999), st.sampled_from([(), (1.0,), (0.6, 0.2)]))
def test_the_bounds_hold_and_are_close(seed, filter):
    design, halves, batch = problem(seed, 40, filter, (0,))
    bounds = segments.Segments.of(design, halves)
    piece = Piece.of_clean(batch)
    x = piece.by_time(filter)[design.window()]
    least = bounds.least_rss(x, bounds.squares(x), piece.sizes)
    most = bounds.most_squares(x, bounds.squares(x))
    for half, rows in enumerate(halves):
        fixed = np.c_[np.ones(len(rows)), filtered(design.controls, filter)[:, rows].T]
        values = filtered(batch.values, filter)[:, rows].T
        rss = np.square(values - fixed @ np.linalg.lstsq(fixed, values, rcond=None)[0]).sum(axis=0)
        assert (least[half] <= rss).all()
        assert (most[half] >= 0.999 * np.square(piece.filtered(filter)[:, rows]).sum(axis=1)).all()
        assert (least[half, ::10] > 0.4 * rss[::10]).all()


@pytest.mark.parametrize("seed", range(3))
def test_scans_find_the_same_series_and_ranks_without_the_bounds(seed, monkeypatch):
    design, halves, batch = problem(seed, 2000)
    fits = [FitResidual(rows, design.response(rows), 0.28) for rows in halves]
    pool = dict(zip(*batch, strict=True))
    model = LinearModel.of(design, pool, [("s0", 0), ("s1", 0)])
    requests = ScanRequest(design, fits, 10), ranks.RankRequest(model, model, halves, {})
    monkeypatch.setattr(ranks, "SPARSE_SHARE", 0.9)
    reaches = (
        requests[0].accumulator().scorer.may_reach(Piece.of_clean(batch), np.full(16, 0.28**2))
    )
    assert 0 < reaches.mean() < 0.6
    top, counts = (answer(request, batch) for request in requests)
    monkeypatch.setattr(segments, "FEWEST_FITS", 99)
    plain_top, plain_counts = (answer(request, batch) for request in requests)
    assert [{*top.scores(k)} for k in range(16)] == [{*plain_top.scores(k)} for k in range(16)]
    assert counts.any()
    np.testing.assert_array_equal(counts, plain_counts)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([0.2, 0.5, 1.5]), st.sampled_from([0, 3, 300]))
def test_no_rival_is_ruled_out_that_beats_a_proposal(seed, strength, loading):
    """Among series that share a factor and resemble the proposals, against least squares."""
    random = np.random.default_rng(seed)
    factor = random.normal(size=T)
    x = random.normal(size=(500, T))
    y = strength * (x[0] + x[1]) + factor + random.normal(size=T)
    x[3:200] = x[0] + random.uniform(0.05, 2, (197, 1)) * x[3:200]
    x += loading * random.normal(size=(500, 1)) * factor
    design = Design("y", y, factor[None], (0,))
    halves = [half for pair in Blocks(24, 2, True).draw(design.rows, 8, seed) for half in pair]
    batch = SeriesBatch(np.array([f"s{j}" for j in range(500)], object), x)
    pool = dict(zip(*batch, strict=True))
    model = LinearModel.of(design, pool, [("s0", 0), ("s1", 0)])
    judged = LinearModel.of(design, pool, [("s0", 0), ("s1", 0), ("s2", 0)])
    counts = answer(ranks.RankRequest(model, judged, halves, {}), batch)

    for half, rows in enumerate(halves):
        for proposal, others in enumerate([[1], [0], [0, 1]]):
            given = np.c_[np.ones(T), factor, x[others].T][rows]
            values = np.vstack([y, x])[:, rows].T
            rest = values - given @ np.linalg.lstsq(given, values, rcond=None)[0]
            sizes = np.abs(rest[:, 0] @ rest[:, 1:]) / np.linalg.norm(rest[:, 1:], axis=0)
            sizes[others] = 0
            assert counts[half, proposal] == (sizes > sizes[proposal] * (1 + 5e-8)).sum()


def test_only_very_large_ranks_are_estimated_and_closely():
    design, halves, batch = problem(0, 16_000, lags=(0,))
    pool = dict(zip(*batch, strict=True))
    model = LinearModel.of(design, pool, [("s0", 0)])
    judged = LinearModel.of(design, pool, [("s1", 0), ("s2", 0)])
    exact, estimated = (
        answer(ranks.RankRequest(model, judged, halves, {}, p), batch) for p in (0, 16_000)
    )
    assert (exact != estimated).any()
    np.testing.assert_array_equal(exact[exact < 3500], estimated[exact < 3500])
    np.testing.assert_allclose(estimated, exact, rtol=0.2)


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 6))
def test_the_top_series_do_not_depend_on_the_pieces(seed, keep, pieces):
    random = np.random.default_rng(seed)
    scores = random.integers(8, size=(60, 3))
    ids = random.permutation(60).astype(str).astype(object)
    parts = [TopSeries(keep, np.array([0, 3, 7.5])) for _ in range(2)]
    for number, rows in enumerate(np.array_split(np.arange(60), pieces)):
        parts[number % 2].add(ids[rows], scores[rows])
    top = TopSeries.merged(parts)
    for column, least in enumerate([1, 3, 8]):
        ranked = sorted(
            (-s, name) for s, name in zip(scores[:, column], ids, strict=True) if s >= least
        )
        assert top.scores(column) == {name: -s for s, name in ranked[:keep]}


@settings(max_examples=20)
@given(
    st.integers(0, 999),
    st.sampled_from(["log1p", "signed-log1p"]),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([0, 0.01, 0.9]),
)
def test_looking_counts_up_changes_no_bit(seed, name, dtype, share_of_others):
    random = np.random.default_rng(seed)
    values = random.poisson(np.exp(random.normal(1, 3, (300, 1))), (300, T + 5)).astype(dtype)
    others = [np.nan, np.inf, -np.inf, -1, -3, 0.5, 65535, 65536, 65539, 2.0**32 + 512, 1e30]
    is_other = random.random(values.shape) < share_of_others
    values[is_other] = random.choice(others, is_other.sum())
    values = values[:, 5:]  # as a run's grid cuts them
    with np.errstate(all="ignore"):
        expected = TRANSFORMS[name].forward(values)
    assert transformed(values, name).dtype == dtype
    np.testing.assert_array_equal(transformed(values, name), expected)
