from benchmarks.ablation.rule import Rule

RULES: list[Rule] = []


def measure(rules: list[Rule]) -> None: ...
