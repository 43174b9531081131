"""Fine-tunes with and without --exact over three seeds, and prints what the faster arithmetic costs.

Usage: quality.py --banking77 TRAIN TEST --gsm8k TRAIN TEST --general TEXT MODEL...

TEXT is plain text that no run trains on. Its loss afterwards shows how much a run has forgotten.
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from processes import RELEASE, heading, measure, row

#: Examples to train on, to take the loss on, and to mark. Models this small solve next to none of GSM8K.
SIZES = {"banking77": (256, 200, 200), "gsm8k": (32, 24, 0)}


def run(arguments: argparse.Namespace, model: Path, task: str, flags: list[str], seed: int) -> list[float]:
    (training, test), (examples, held_out, marked) = getattr(arguments, task), SIZES[task]
    finetune = [arguments.program, "finetune", "--threads", 1, "--json"]
    with tempfile.TemporaryDirectory() as scratch:
        data = ["--data", training, "--examples", examples, "--val-data", test, "--val-examples", held_out]
        rest = ["--template", "problem", "--accuracy-examples", marked, "--no-loss-before", "--seed", seed]
        tuned = measure([*finetune, "--model", model, *data, *rest, *flags, "--out", scratch])
        general = measure([*finetune, "--model", scratch, "--epochs", 0, "--val-data", arguments.general])
    return [tuned["val_loss"], 100 * (tuned["accuracy"] or 0), general["val_loss"]]


def spread(values: tuple[float, ...], digits: int) -> str:
    mean, least, most = (f"{value:.{digits}f}" for value in [sum(values) / len(values), min(values), max(values)])
    return f"{mean} ({least} to {most})" if any(values) else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--banking77", nargs=2, type=Path)
    parser.add_argument("--gsm8k", nargs=2, type=Path)
    parser.add_argument("--general", type=Path, required=True)
    parser.add_argument("--flags", default="", help="more for demo-gpt, such as '--weights q8'")
    parser.add_argument("--program", type=Path, default=RELEASE / "demo-gpt")
    arguments = parser.parse_args()
    heading("Mean (range)", "Arithmetic", "Held-out loss", "Accuracy (%)", "Loss on general text")
    with ThreadPoolExecutor(2) as pool:
        rows = {
            (f"{model.name}, {task}", name): pool.map(
                partial(run, arguments, model, task, [*arguments.flags.split(), *flags]), range(3)
            )
            for model in arguments.models
            for task in SIZES
            if getattr(arguments, task)
            for name, flags in [("`--exact`", ["--exact"]), ("default", [])]
        }
        for names, runs in rows.items():
            row(*names, *map(spread, zip(*runs, strict=True), [3, 1, 3]))


if __name__ == "__main__":
    main()
