"""Takes one training step of large models, and prints each process's peak memory beside what `plan` predicts.

Usage: memory.py     (Linux only. It needs 15 GB of memory, and as much disk under target/)
"""

import tempfile
from typing import NamedTuple

from processes import RELEASE, heading, measure, row


class Case(NamedTuple):
    name: str
    flags: str
    context: int
    optimizer: str
    saves: bool = False


CASES = [
    Case("`gpt3-1.3b`", "--model gpt3-1.3b --weights bf16", 256, "sgd"),
    Case("`gpt3-1.3b`", "--model gpt3-1.3b --weights bf16", 256, "adafactor"),
    Case("`gpt3-1.3b`", "--model gpt3-1.3b --weights bf16", 2048, "adafactor"),
    Case("6.9B, with saving", "--model gpt3-1.3b --width 4096 --layers 32 --weights bf16", 256, "adafactor", True),
    Case("`gpt3-13b` in q8", "--model gpt3-13b --weights q8", 64, "sgd"),
]


def main() -> None:
    heading("Model", "Context", "Optimizer", "Weights (GB)", "Peak (GB)", "Ratio", "`plan` (GB)")
    for case in CASES:
        program, flags = RELEASE / "demo-gpt", [*case.flags.split(), "--context", case.context, "--recompute", "--json"]
        plans = {plan["optimizer"]: plan for plan in measure([program, "plan", *flags])["optimizers"]}
        weights, planned = (plans[case.optimizer][key] / 1e9 for key in ["weights", "total"])
        step = ["--optimizer", case.optimizer, "--tokens", case.context, "--val-tokens", 0, "--sample-tokens", 0]
        # Not in /tmp, which may itself be memory.
        with tempfile.TemporaryDirectory(dir=RELEASE) as folder:
            peak = measure([program, "train", *flags, *step, *(["--out", folder] if case.saves else [])])["gigabytes"]
        figures = (f"{figure:.2f}" for figure in [weights, peak, peak / weights, planned])
        row(case.name, case.context, case.optimizer, *figures)


if __name__ == "__main__":
    main()
