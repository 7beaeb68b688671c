"""Each shortcut saves work. The work is counted, and never timed."""

import multiprocessing
import platform
from unittest.mock import Mock, patch

import numpy as np
import pytest

import sparkbpa
from sparkbpa.confirm.ranks import RankRequest
from sparkbpa.confirm.rivals import RivalScreen
from sparkbpa.confirm.stepwise import LinearModel
from sparkbpa.lasso import selectors, solve
from sparkbpa.model import series
from sparkbpa.model.design import Design, with_controls
from sparkbpa.model.panel import SeriesBatch
from sparkbpa.model.series import Cleaning, rms, standardised
from sparkbpa.scan import candidates
from sparkbpa.scan.copies import TargetCopies
from sparkbpa.scan.correlations import FitResidual, ScanRequest
from sparkbpa.scan.kernel import Kernel
from sparkbpa.scan.pieces import Piece
from sparkbpa.stability import drawing, engine
from sparkbpa.stability.blocks import Blocks
from sparkbpa.synthetic import autoregressive
from tests.audit import PLAIN, weekly

T = 300
HALVES = 32


def spy(owner, name):
    """Record the calls of a method or function, which still does its work."""
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def n_scored(projections):
    """How many pairs of a series and a fit went through the kernel."""
    return sum(len(call.args[0].masks) * len(call.args[1]) for call in projections.call_args_list)


def problem(n_series, strength=1.0):
    """Independent series, of which the first drives the target."""
    random = np.random.default_rng(0)
    x = random.standard_normal((n_series, T), np.float32)
    design = Design("y", strength * x[0] + random.normal(size=T), np.empty((0, T)), (0,))
    pairs = Blocks(24, 2, True).draw(design.rows, HALVES // 2, 0)
    halves = [half for pair in pairs for half in pair]
    return design, halves, SeriesBatch(np.array([f"s{j}" for j in range(n_series)], object), x)


def share_scored(request, batch):
    """The share of all pairs of a series and a half that a scan scores."""
    accumulator = request.accumulator()
    with spy(Kernel, "project") as projections:
        accumulator.add(Piece.of_clean(batch))
        accumulator.result()
    return n_scored(projections) / (len(batch.ids) * HALVES)


def share_ranked(n_series, strength, proposal="s0", p=0):
    design, halves, batch = problem(n_series, strength)
    pool = dict(zip(*batch, strict=True))
    model = LinearModel.of(design, pool, [("s0", 0)])
    proposals = LinearModel.of(design, pool, [(proposal, 0)])
    return share_scored(RankRequest(model, proposals, halves, {}, p), batch)


def frames(n_series, n_times, correlation=0.0, n_groups=4):
    """Series in groups, and a target that follows the first five of them."""
    random = np.random.default_rng(0)
    x = (1 - correlation) ** 0.5 * random.normal(size=(n_times, n_series))
    factors = random.normal(size=(n_times, n_groups))
    x += correlation**0.5 * factors[:, np.arange(n_series) % n_groups]
    return weekly(x), weekly(x[:, :5] @ [1, -1, 1, -1, 1] + random.normal(size=n_times))


def test_a_scan_scores_few_series_exactly():
    design, halves, batch = problem(2000)
    fits = [FitResidual(rows, design.response(rows), least=0.3) for rows in halves]
    assert share_scored(ScanRequest(design, fits, 10), batch) < 0.25


def passing_over_kept(memory):
    """Of 100,000 unrelated series, how many pass a second scan's floor for each that it keeps."""
    random = np.random.default_rng(0)
    x = autoregressive(random.normal(size=(520, 2000)), memory)
    y = x[:, :5] @ [1, -1, 1, -1, 1] + random.normal(size=520)
    unrelated = autoregressive(random.standard_normal((520, 100_000), np.float32), memory)
    size = selectors.SelectionSize(20, 100_000)
    with patch.object(drawing, "_size", return_value=size), spy(candidates, "answer") as scans:
        sparkbpa.select(weekly(x), weekly(y), q=20, pairs=3, **PLAIN)
    (question,) = scans.call_args_list[1].args[0]
    n_passing = []
    for rows, residual, least in question.request.fits:
        correlations = standardised(unrelated[rows].T) @ standardised(residual) / len(rows)
        n_passing.append(np.count_nonzero(np.abs(correlations) > least))
    return np.median(n_passing) / question.request.keep


def test_the_tasks_of_a_large_panel_return_little_more_than_is_kept():
    assert 0.7 < passing_over_kept(memory=0) < 1.5


@pytest.mark.parametrize(("n_times", "is_raised"), [(260, False), (520, True)])
def test_a_short_history_keeps_the_low_floor(n_times, is_raised):
    with spy(engine, "_share_that_keeps") as raised:
        sparkbpa.select(*frames(2000, n_times), q=8, pairs=2, **PLAIN)
    assert raised.called == is_raised


def test_memory_that_a_target_owes_to_its_drivers_does_not_starve_the_working_sets():
    assert passing_over_kept(memory=0.5) > 0.7


def test_ranking_scores_few_series_exactly():
    assert share_ranked(2000, strength=1) < 0.05


def test_series_that_a_control_explains_are_ruled_out_all_the_same():
    design, halves, batch = problem(2000)
    factor = np.random.default_rng(1).normal(size=T)
    batch = batch._replace(values=batch.values + 3 * factor)
    model = LinearModel.of(
        with_controls(design, factor[None]), {"s0": batch.values[0]}, [("s0", 0)]
    )
    with spy(RivalScreen, "_rivals_of_weak") as own_tests:
        assert share_scored(RankRequest(model, model, halves, {}), batch) < 0.05
    is_weak = own_tests.call_args.args[1]
    assert not is_weak.any()


def test_a_weak_proposal_has_few_rivals_to_score():
    assert share_ranked(2000, strength=0.45) < 0.02


def test_a_half_scores_only_its_own_rivals():
    assert share_ranked(2000, strength=0.3) < 0.15


def test_a_weak_proposal_is_ranked_on_a_sample():
    assert share_ranked(4000, strength=1, proposal="s1", p=1_000_000) < 0.2


def test_the_search_for_copies_reads_few_steps():
    design, _, batch = problem(500)
    batch.values[7] = design.y
    with spy(Kernel, "project") as projections:
        copies = TargetCopies.among(batch, {"y": design.y})
    assert copies.exact == {"s7": "y"}
    assert sum(call.args[1].size for call in projections.call_args_list) < batch.values.size / 5


def page_faults_in_scan(reuse_freed_memory, n_pieces):
    import resource  # which Windows lacks

    design, halves, batch = problem(3400)
    request = ScanRequest(design, [FitResidual(rows, design.response(rows)) for rows in halves], 5)
    questions = [candidates.Question(Cleaning("none", design.rows), request)]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    with patch.object(candidates, "_reuse_freed_memory", reuse_freed_memory):
        candidates.answer(questions, frozenset(), [batch] * n_pieces)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc's allocator")
def test_a_scan_does_not_map_new_memory_for_each_piece():
    # Only in a new process is the allocator as a Spark worker finds it.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        faults = pool.apply(page_faults_in_scan, (candidates._reuse_freed_memory, 30))
    assert faults < 30 * 300  # a piece alone fills 1,000 pages


def test_a_rough_first_lasso_saves_a_scan(monkeypatch):
    def scans():
        return sparkbpa.select(*frames(10_000, 200), q=20, pairs=5, **PLAIN).manifest["passes"]

    monkeypatch.setattr(engine, "series_per_scan", lambda size: 3 * size)  # as if p were large
    monkeypatch.setattr(engine, "FEW_ROWS", 0)
    with patch.object(solve, "_rough", selectors.Lasso()):
        with_full_lasso = scans()
    assert scans() < with_full_lasso


def test_factors_that_hide_nothing_cost_no_scan():
    data = frames(4000, 200, 0.2)
    fits_alone = sparkbpa.select(*data, q=8, pairs=10, confirm=False).manifest["passes"]
    confirmed = sparkbpa.select(*data, q=8, pairs=10, confirm=True).manifest["passes"]
    assert confirmed == fits_alone + 1  # for the ranks


def test_looking_beside_the_factors_saves_a_scan():
    def scans():
        data = frames(6000, 300, 0.8, n_groups=1)  # so that two drivers work against their factor
        return sparkbpa.select(*data, q=10, pairs=3, **PLAIN).manifest["passes"]

    with patch.object(engine, "_beside_factors", return_value=[]):
        without_looking = scans()
    assert scans() < without_looking


def test_the_first_residuals_favour_none_of_the_groups_that_the_target_follows():
    random = np.random.default_rng(0)
    x = 0.2**0.5 * random.normal(size=(320, 8000))
    factors = random.normal(size=(320, 8))
    x += 0.8**0.5 * factors[:, np.arange(8000) % 8]
    y = x[:, :5] @ [1, -1, 1, -1, 1] + random.normal(size=320)
    with spy(candidates, "answer") as scans:
        sparkbpa.select(weekly(x), weekly(y), q=12, pairs=5, **PLAIN)
    (question,) = scans.call_args_list[1].args[0]
    spreads = []
    for rows, residual, _ in question.request.fits[:10]:
        sizes = np.abs(np.corrcoef(residual, factors[rows, :5].T)[0, 1:])
        spreads.append(np.ptp(sizes) / sizes.max())
    assert np.mean(spreads) < 0.13


def test_counts_are_looked_up(monkeypatch):
    counts = np.random.default_rng(0).poisson(5, (1000, T)).astype(np.float32)
    expected = series.transformed(counts, "log1p")  # This also makes the table.
    forward = Mock(side_effect=np.log1p)
    monkeypatch.setitem(series.TRANSFORMS, "log1p", series.Transform(forward, np.expm1))
    np.testing.assert_array_equal(series.transformed(counts, "log1p"), expected)
    assert sum(call.args[0].size for call in forward.call_args_list) == 0


@pytest.mark.parametrize(("movement", "is_certified"), [(0.01, True), (0.1, False)])
def test_a_residual_that_moved_a_little_needs_no_new_scan(movement, is_certified):
    scanned, change = np.random.default_rng(0).normal(size=(2, 100))
    residual = scanned + movement * change / rms(change)
    fit = engine.Fit(None, np.arange(100), None, [], scanned=[(scanned, 0.18)])
    fit.solution = solve.Solution(0.2, {}, [(residual, 0.2)], frozenset())
    assert fit.is_certified() == is_certified


def test_the_search_for_proposals_shares_a_scan_with_the_fits():
    data = frames(2000, 200)
    fits_alone = sparkbpa.select(*data, q=8, pairs=10, confirm=False).manifest["passes"]
    confirmed = sparkbpa.select(*data, q=8, pairs=10, confirm=True).manifest["passes"]
    assert confirmed == fits_alone + 1  # for the ranks


def test_tall_fits_never_build_their_own_matrices():
    with spy(Design, "problem") as problems:
        sparkbpa.select(*frames(12, 2000), q=5, pairs=10, **PLAIN)
    assert not problems.called


def test_fits_at_a_shared_lambda_seldom_follow_a_path():
    with spy(selectors, "walk") as walks:
        sparkbpa.select(*frames(12, 2000), preset="paper", q=5, pairs=10)
    assert walks.call_count < 5


def test_a_first_scan_that_returns_more_saves_a_later_one():
    def scans():
        options = {"selector": "adaptive-lasso", "pairs": 5, "confirm": False}
        return sparkbpa.select(*frames(3000, 200), **options).manifest["passes"]

    with patch.object(engine, "SEARCHING_SHARE", engine.CERTIFYING_SHARE):
        with_one_share = scans()
    assert scans() < with_one_share


def test_wider_working_sets_save_a_short_history_a_scan():
    planted = sparkbpa.search_panel(3000, 160, seed=1)
    result = sparkbpa.select(planted.candidates, planted.target, q=12, pairs=20, **PLAIN)
    assert result.manifest["passes"] <= 4
