"""Usage: python -m benchmarks.ablation selection|nowcasts|pooling|speed|tests [RULE...]

The first four measure the product without each of their rules. `tests` checks that each rule's
test fails without it.
"""

import subprocess
import sys

from benchmarks.ablation import nowcasts, pooling, selection, speed
from benchmarks.ablation.rule import Rule, without
from benchmarks.common import ROOT

STUDIES = {"selection": selection, "nowcasts": nowcasts, "pooling": pooling, "speed": speed}
ALL_RULES = [rule for study in STUDIES.values() for rule in study.RULES]
TESTS_FAILED = 1  # pytest's exit code


def named(rules: list[Rule], names: list[str]) -> list[Rule]:
    unknown = set(names) - {rule.name for rule in rules}
    if unknown:
        raise SystemExit(f"No rule is named {sorted(unknown)}: {[rule.name for rule in rules]}")
    return [rule for rule in rules if rule.name in names or not names]


def run_test_without(rule: Rule) -> int:
    import pytest

    with without(rule):
        return pytest.main(["--exitfirst", "--quiet", "--tb=no", str(ROOT / rule.test)])


def check_tests(rules: list[Rule]) -> bool:
    """Each test runs in a process of its own, so that no rule's absence is cached for the next."""
    all_fail = True
    for rule in rules:
        command = [sys.executable, "-m", "benchmarks.ablation", "test", rule.name]
        fails = subprocess.run(command, cwd=ROOT, capture_output=True).returncode == TESTS_FAILED
        print(f"{rule.name}: its test {'fails' if fails else 'DOES NOT FAIL'} without it")
        all_fail &= fails
    return all_fail


def main(part: str = "", *names: str) -> int:
    if part in STUDIES:
        STUDIES[part].measure(named(STUDIES[part].RULES, list(names)))
        return 0
    if part == "tests":
        return 0 if check_tests(named(ALL_RULES, list(names))) else 1
    if part == "test":
        return run_test_without(named(ALL_RULES, list(names))[0])
    raise SystemExit(__doc__)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
