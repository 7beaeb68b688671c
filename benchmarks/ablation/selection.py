"""What each statistical rule of selection is worth, on panels with a known answer.

Each rule is measured only on the few panels on which it can act. The runs with and without it
share their seeds. selection_cases.py has the panels.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import sparkbpa
from benchmarks.ablation.rule import Rule, without
from benchmarks.ablation.selection_cases import EVENT_TARGETS, all_panels, scenarios
from benchmarks.common import DATA, show
from sparkbpa.confirm.proposals import Proposals
from sparkbpa.model.design import Design
from sparkbpa.prepare import events
from sparkbpa.prepare.dynamics import best_harmonics
from sparkbpa.prepare.events import with_shifts
from sparkbpa.stability.confirming import FITS_PHI

SEEDS = range(3000, 3004)
EVENT_SEEDS = range(3000, 3020)
N_STATES = 8

DYNAMICS = "sparkbpa.prepare.dynamics."
EVENTS = "sparkbpa.prepare.events."
REGRESSION = "sparkbpa.prepare.regression."
STEPWISE = "sparkbpa.confirm.stepwise."
PROPOSALS = "sparkbpa.confirm.proposals."
CONFIRM_RULES = "sparkbpa.confirm.rules."
CLUSTERS = "sparkbpa.confirm.clusters."
CONFIRMING = "sparkbpa.stability.confirming."
FIRST_LOOK = "sparkbpa.stability.first_look."
BLOCKS = "sparkbpa.stability.blocks.Blocks."

RULE_TESTS = "tests/test_rules.py::test_"
CONFIRMATION_TESTS = "tests/test_confirmation.py::test_"
ROUGH_TESTS = "tests/test_rough.py::test_"
EVENT_TEST = CONFIRMATION_TESTS + "series_that_share_only_an_event_with_the_target_stay_out"


@dataclass(frozen=True)
class SelectionRule(Rule):
    """A rule, and the data on which it can act."""

    panels: tuple[str, ...] = ()  # from `all_panels`
    targets: tuple[str, ...] = ()  # from EVENT_TARGETS
    on_flu: bool = False


def _only_usual_harmonics(design: Design, period: float, least: int, thorough: bool) -> int:
    return best_harmonics(design, period, least, thorough=False)


def _with_no_newcomers(proposals: Proposals, answers: Any) -> Proposals:
    return replace(proposals, newcomers_for=proposals.first_model)


RULES: list[Rule] = [
    SelectionRule(
        "sharp-seasons",
        {DYNAMICS + "best_harmonics": _only_usual_harmonics},
        EVENT_TEST,
        panels=("monthly Dec peak T120 2%", "fixed season T104 2%"),
    ),
    SelectionRule(
        "holidays", {EVENTS + "MAX_HOLIDAYS": 0}, EVENT_TEST, panels=("Christmas week 2%",)
    ),
    SelectionRule(
        "recurring-holidays",
        {EVENTS + "RECURRING_T": -math.inf},
        RULE_TESTS + "one_spike_is_no_holiday_but_a_yearly_one_is",
        panels=("common spike", "COVID shock 25 sd"),
        targets=("one spike",),
    ),
    SelectionRule(
        "level-shifts",
        {EVENTS + "MAX_SHIFTS": 0},
        EVENT_TEST,
        panels=("common level shift", "common level shift 2%"),
    ),
    SelectionRule(
        "lasting-shifts",
        {EVENTS + "_shift_lasts": lambda design: True},
        RULE_TESTS + "a_jump_that_fades_is_no_level_shift",
        targets=("fading jump", "random walk with jumps"),
    ),
    SelectionRule(
        "weaker-shift-filters",
        {EVENTS + "SHIFT_FILTER_SHARES": (1,)},
        RULE_TESTS + "a_level_shift_is_found_although_it_passes_for_memory",
        targets=("shift in white noise", "shift in persistent noise"),
    ),
    SelectionRule(
        "own-lags",
        {CONFIRM_RULES + "MAX_OWN_LAGS": 0},
        CONFIRMATION_TESTS
        + "the_targets_own_lags_are_used_when_effects_linger_and_not_for_persistent_noise",
        panels=("own AR term",),
    ),
    SelectionRule(
        "filter-choice",
        {REGRESSION + "_weaker_filters": lambda full: []},
        RULE_TESTS + "a_target_whose_memory_comes_from_its_drivers_is_not_filtered",
        panels=("5 true T104", "white noise T156", "queries T104"),
    ),
    SelectionRule(
        "half-filter",
        {REGRESSION + "_weaker_filters": lambda full: [()]},
        RULE_TESTS + "noise_with_half_of_the_targets_memory_gets_half_of_the_filter",
        panels=("5 true T104", "white noise T156", "queries T104"),
    ),
    SelectionRule(
        "kendall-floor",
        {DYNAMICS + "_kendall_floor": lambda at_lag_one, n_rows: 1.0},
        RULE_TESTS + "short_persistent_series_are_worth_as_few_independent_rows_as_theory_says",
        panels=("random walks", "S-curve trends", "white noise T156"),
    ),
    SelectionRule(
        "alike-beyond-controls",
        {CLUSTERS + "ALIKE_BEYOND_CONTROLS": -math.inf},
        RULE_TESTS + "series_that_share_only_a_season_are_no_near_copies",
        panels=("seasonal 5 true",),
    ),
    SelectionRule(
        "changing-together",
        {CLUSTERS + "_change_together": lambda left, right, signs: signs != 0},
        RULE_TESTS + "random_walks_that_correlate_by_chance_are_no_near_copies",
        panels=("walks 5 true",),
    ),
    SelectionRule(
        "look-ahead",
        {STEPWISE + "LOOK_AHEAD": 1},
        RULE_TESTS + "predictors_that_matter_only_together_are_found",
        panels=("5 true T104", "white noise T156", "queries T104"),
    ),
    SelectionRule(
        "refits",
        {STEPWISE + "REFITS": 1},
        RULE_TESTS + "a_driver_that_shows_only_under_the_refitted_filter_is_found",
        panels=("5 true T104", "white noise T156", "queries T104"),
    ),
    SelectionRule(
        "newcomers",
        {PROPOSALS + "Proposals.with_newcomers": _with_no_newcomers},
        RULE_TESTS + "a_driver_that_no_fit_chose_comes_as_a_newcomer",
        panels=("15 true p3000",),
    ),
    SelectionRule(
        "factors",
        {PROPOSALS + "_with_factors": lambda model, *_: (0, model.design)},
        CONFIRMATION_TESTS + "the_many_stand_ins_for_a_common_factor_are_not_all_selected",
        panels=("factors, target loads", "factors 5 true"),
    ),
    SelectionRule(
        "volatility",
        {CONFIRM_RULES + "allowing_for_volatility": lambda model, *_: model},
        RULE_TESTS + "a_chance_correlation_from_shared_volatility_is_dropped",
        panels=("shared volatility",),
    ),
    SelectionRule(
        "one-per-cluster",
        {CONFIRM_RULES + "one_for_each_cluster": lambda model, clusters: model},
        RULE_TESTS + "two_noisy_copies_of_a_driver_do_not_hide_each_other",
        panels=("noisy copies",),
    ),
    SelectionRule(
        "runners-up",
        {CONFIRM_RULES + "RUNNERS_UP": 0},
        RULE_TESTS + "runners_up_are_judged_so_that_a_larger_budget_can_select_them",
        panels=("5 weak T260", "5 weak, budget 5"),
    ),
    SelectionRule(
        "widened-halves",
        {BLOCKS + "widened": lambda blocks, groups, rows: groups},
        RULE_TESTS + "confirmation_uses_more_rows_than_the_fits_and_keeps_its_halves_a_gap_apart",
        panels=("5 true T104", "5 weak T260", "queries T104"),
    ),
    SelectionRule(
        "fits-route",
        {CONFIRMING + "_votes_needed": lambda votes, n_factors: math.inf},
        RULE_TESTS + "the_fits_alone_select_a_series_that_nearly_all_of_them_chose",
        panels=("factors, target loads", "factors 5 true"),
        on_flu=True,
    ),
    SelectionRule(
        "factor-stand-in",
        {CONFIRMING + "_votes_needed": lambda votes, n_factors: FITS_PHI},
        RULE_TESTS + "the_fits_leader_stands_for_a_factor_with_fewer_votes",
        panels=("factors, target loads", "factors 5 true"),
        on_flu=True,
    ),
    SelectionRule(
        "short-stretches",
        {CONFIRMING + "_to_set_aside": lambda *_: []},
        CONFIRMATION_TESTS + "a_large_cluster_that_shares_one_shock_is_not_selected_by_its_votes",
        panels=("COVID shock 25 sd",),
    ),
    SelectionRule(
        "target-outliers",
        {FIRST_LOOK + "unexplained_spikes": lambda model, y, spikes: spikes[:0]},
        ROUGH_TESTS + "series_that_share_only_outages_with_the_target_stay_out",
        panels=("glitches in target", "shared outages"),
    ),
    SelectionRule(
        "explained-spikes",
        {FIRST_LOOK + "unexplained_spikes": lambda model, y, spikes: spikes},
        ROUGH_TESTS + "spikes_that_a_promotion_explains_are_kept",
        panels=("events only",),
    ),
    SelectionRule(
        "ranks",
        {FIRST_LOOK + "looks_rough": lambda sample: False},
        ROUGH_TESTS + "glitches_in_the_candidates_hide_no_driver",
        panels=("glitches in candidates",),
    ),
    SelectionRule(
        "ranks-if-better",
        {FIRST_LOOK + "ranks_fit_better": lambda *_: True},
        ROUGH_TESTS + "bursts_that_are_the_signal_are_not_ranked_away",
        panels=("events only",),
    ),
    SelectionRule(
        "calendar-logs",
        {DYNAMICS + "trend_and_short_cycles": lambda n_times, periods: np.empty((0, n_times))},
        ROUGH_TESTS + "logs_are_judged_beside_the_calendar",
        panels=("daily T300", "no signal, daily T300"),
    ),
    SelectionRule(
        "shifts-past-spikes",
        {EVENTS + "with_shifts": lambda design, *_: with_shifts(design)},
        ROUGH_TESTS + "a_one_day_dip_spends_no_level_shift",
        targets=("three dips",),
    ),
    SelectionRule(
        "short-filter",
        {REGRESSION + "SHORT_HISTORY": 0},
        ROUGH_TESTS + "a_very_short_history_is_always_filtered",
        panels=("no signal, T40",),
    ),
    SelectionRule(
        "memory-left",
        {CONFIRM_RULES + "memory_left": lambda design, sample: 1.0},
        ROUGH_TESTS + "a_nowcast_keeps_its_budget_on_moving_averages",
        panels=("13-week moving avg",),
    ),
]


@cache
def selections(panel: str, *off: str) -> str:
    """The mean numbers of true series, false clusters and selected series without some rules."""
    make_panel = all_panels()[panel]
    counts = []
    for seed in SEEDS:
        candidates, target, true, options = make_panel(seed)
        with without(*(rule for rule in RULES if rule.name in off)):
            selected = sparkbpa.select(candidates, target, **options).selected
        counts.append([*scenarios().grade(selected, candidates, true), len(selected)])
    return " / ".join(f"{mean:g}" for mean in np.mean(counts, axis=0))


def targets_with_events(kind: str) -> int:
    """How many of the weekly targets of one kind get a holiday or a level shift."""
    times = pd.date_range("2010-01-03", periods=260, freq="W")
    count = 0
    for seed in EVENT_SEEDS:
        design = Design("y", EVENT_TARGETS[kind](seed), np.empty((0, 260)), (0,))
        if kind == "one spike":
            _, holidays = events.with_holidays(design, times, days_per_step=7)
            count += bool(holidays)
        else:
            spikes = events.find_spikes(design) if kind == "three dips" else events.NO_SPIKES
            _, shifts = events.with_shifts(design, spikes)
            count += bool(shifts)
    return count


def show_selections(rules: list[SelectionRule]) -> None:
    rows = []
    for rule in rules:
        for panel in rule.panels:
            results = {"with": selections(panel), "without": selections(panel, rule.name)}
            rows.append({"rule": rule.name, "panel": panel} | results)
    show(rows, f"True series / false clusters / selected series, means of {len(SEEDS)} seeds")


def show_events(rules: list[SelectionRule]) -> None:
    rows = []
    for rule in rules:
        for kind in rule.targets:
            row = {"rule": rule.name, "target": kind, "with": targets_with_events(kind)}
            with without(rule):
                row["without"] = targets_with_events(kind)
            rows.append(row)
    show(rows, f"Targets that get a holiday or a level shift, of {len(EVENT_SEEDS)}")


def show_flu(rules: list[SelectionRule]) -> None:
    folder = DATA / "argonet-state-flu"
    rates = pd.read_csv(folder / "States_ILI.csv", index_col="Week", parse_dates=True)
    with TemporaryDirectory() as temporary:
        queries = f"{temporary}/queries"
        sparkbpa.pack(folder / "GT", queries)

        def with_stable_set(states: list[str]) -> list[str]:
            runs = {
                state: sparkbpa.select(queries, rates[state], transform="log1p") for state in states
            }
            return [state for state in states if len(runs[state].selected)]

        states = with_stable_set(list(rates.columns[1 : 1 + N_STATES]))
        rows = []
        for rule in rules:
            with without(rule):
                n_left = len(with_stable_set(states))
            rows.append({"rule": rule.name, "with": len(states), "without": n_left})
    show(rows, f"US states with a stable set of searches for flu, of the first {N_STATES}")


def measure(rules: list[Rule]) -> None:
    chosen = [rule for rule in rules if isinstance(rule, SelectionRule)]
    if any(rule.panels for rule in chosen):
        show_selections(chosen)
    if any(rule.targets for rule in chosen):
        show_events(chosen)
    if any(rule.on_flu for rule in chosen):
        show_flu([rule for rule in chosen if rule.on_flu])
