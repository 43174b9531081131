"""Fine-tunes models with smallbatch, transformers and PEFT, one after another, and prints speed and memory.

Usage: finetune.py --gsm8k FILE --banking77 FILE MODEL_FOLDER...    (pip install torch transformers peft; Linux only)

Each contender is a process of its own, and takes one step on each example, in the paper's template. A peer runs in
f32, and in bf16 where the processor has kernels for that, and the faster counts. Its first step is not timed, and it
stops after --peer-seconds.
"""

import argparse
import csv
import functools
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from processes import RELEASE, heading, measure, row

Pairs = list[tuple[str, str]]
PARTS = ["short", "gsm8k", "long", "lengths", "generating"]
LONG_ANSWER = 1900


def peer(method: str, dtype: str, folder: str, examples: str, seconds: float) -> None:
    # Imported here, since a child's peak memory starts at its parent's.
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=getattr(torch, dtype)).train()
    if method == "peft":
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=16, target_modules="all-linear"))
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = (
        torch.optim.AdamW(weights, 2e-4, fused=True) if method == "peft" else torch.optim.Adafactor(weights, 1e-4)
    )
    steps: list[tuple[int, float]] = []
    for example in map(json.loads, Path(examples).read_text(encoding="utf-8").splitlines()):
        prompt = tokenizer.encode(f"Problem: {example['question']}\nSolution: ")
        targets = [*tokenizer.encode(example["answer"], add_special_tokens=False), tokenizer.eos_token_id]
        inputs, start = torch.tensor([prompt + targets[:-1]]), time.perf_counter()
        logits = model(inputs, logits_to_keep=len(targets), use_cache=False).logits[0]
        torch.nn.functional.cross_entropy(logits.float(), torch.tensor(targets)).backward()
        optimizer.step()
        optimizer.zero_grad()
        steps.append((inputs.numel(), time.perf_counter() - start))
        if sum(taken for _, taken in steps) > seconds:
            break
    timed = steps[1:] or steps
    rate = sum(tokens for tokens, _ in timed) / sum(taken for _, taken in timed)
    print(json.dumps({"tokens_per_second": rate, "type": {"bfloat16": " in bf16", "float32": " in f32"}[dtype]}))


@functools.cache
def peer_types() -> list[str]:
    """Without those kernels, one step in bf16 takes minutes."""
    code = "import torch; print(torch.ops.mkldnn._is_mkldnn_bf16_supported())"
    has_bf16 = subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "True"
    return ["bfloat16", "float32"] if has_bf16 else ["float32"]


class Model:
    def __init__(self, folder: Path, arguments: argparse.Namespace, scratch: Path) -> None:
        self.folder, self.arguments, self.scratch = folder, arguments, scratch
        self.data, self.context = scratch / "examples.jsonl", 0
        self.program, self.flags = RELEASE / "demo-gpt", ["--json", *arguments.flags.split()]
        config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
        self.embedding = config["vocab_size"] * config["hidden_size"]

    def count(self, pairs: Pairs, side: int) -> int:
        """In a process of its own, which keeps the tokenizer out of this one."""
        code = "import sys, json, tokenizers as t; k = t.Tokenizer.from_file(sys.argv[1]); "
        code += "print(sum(len(k.encode(x, add_special_tokens=False)) for x in json.load(sys.stdin)))"
        command = [sys.executable, "-c", code, str(self.folder / "tokenizer.json")]
        return int(subprocess.check_output(command, input=json.dumps([pair[side] for pair in pairs]), text=True))

    def use(self, pairs: Pairs) -> None:
        rows = (json.dumps({"question": question, "answer": answer}) + "\n" for question, answer in pairs)
        self.data.write_text("".join(rows), encoding="utf-8")
        self.context = max(1024, self.count([max(pairs, key=lambda pair: len(pair[1]))], 1) + 64)

    def ours(self, *flags: str) -> dict[str, Any]:
        data = ["--data", self.data, "--val-examples", 0, "--template", "problem", "--context", self.context]
        out = ["--out", self.scratch / "run", "--overwrite"]
        return measure([self.program, "finetune", "--model", self.folder, *flags, *data, *out, *self.flags])

    def planned(self, run: dict[str, Any]) -> float:
        room = json.loads((self.scratch / "run/settings.json").read_text())["settings"]["task"]["finetuning"]["room"]
        sizes = ["--context", room["tokens"], "--answer-tokens", room["targets"]]
        total = measure([self.program, "plan", "--finetune", self.folder, *sizes, "--json"])["methods"][0]["total"]
        return float(total / 1e9 / run["gigabytes"])

    def answer_of(self, tokens: int, pairs: Pairs) -> tuple[str, str]:
        """About so many tokens of answers, one after another."""
        text = " ".join(answer for _, answer in pairs[:300])
        length = 3 * tokens
        for _ in range(2):
            length = length * tokens // self.count([("", text[:length])], 1)
        return "Go on.", text[:length]

    def faster_peer(self, method: str) -> dict[str, Any]:
        script, rest = (
            [sys.executable, __file__, "--peer", method],
            [self.folder, self.data, self.arguments.peer_seconds],
        )
        runs = [measure([*script, dtype, *rest]) for dtype in peer_types()]
        return max(runs, key=lambda run: float(run["tokens_per_second"]))

    def compare(self, name: str, pairs: Pairs) -> None:
        self.use(pairs)
        full = self.ours()
        rate, planned, targets = full["tokens_per_second"], self.planned(full), self.count(pairs, 1) + len(pairs)
        work = 6 * (full["parameters"] - self.embedding + self.embedding * targets / full["tokens"])
        share = rate * work / 1e9 / measure([RELEASE / "bench", "limits", "--json"])["int8_product_gflops"]
        others = [self.ours("--exact"), self.ours("--weights", "q8"), self.ours("--method", "lora")]
        if self.arguments.peer_seconds:
            others += [self.faster_peer(method) for method in ["full", "peft"]]
        cells = [
            f"{run['tokens_per_second']:.0f} ({rate / run['tokens_per_second']:.2f}×), {run['gigabytes']:.2f}"
            + run.get("type", "")
            for run in others
        ]
        own = [f"{full['tokens'] / len(pairs):.0f}", f"{rate:.0f}, {full['gigabytes']:.2f}"]
        row(f"{self.folder.name}, {name}", *own, *cells, f"{share:.0%}", f"{planned:.2f}")

    def lengthen(self, pairs: Pairs) -> None:
        for tokens in [128, 1024, 8192]:
            self.use([self.answer_of(tokens - 8, pairs)])
            run = self.ours()
            cells = [f"{run['tokens'] / run['tokens_per_second']:.1f}", f"{run['gigabytes']:.2f}"]
            row(self.folder.name, run["tokens"], *cells, f"{self.planned(run):.2f}")

    def generate(self) -> None:
        command = [
            self.program,
            "sample",
            self.folder,
            "--prompt",
            "1, 2, 3, 4, 5, 6,",
            "--temperature",
            0,
            *self.flags,
        ]
        run = measure([*command, "--tokens", 200])
        weights = measure([self.program, "plan", "--finetune", self.folder, "--json"])["methods"][0]["weights"]
        limit = measure([RELEASE / "bench", "limits", "--json"])["reading_gigabytes_a_second"] * 1e9 / weights
        row(self.folder.name, f"{run['tokens_per_second']:.1f}", f"{run['tokens_per_second'] / limit:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--gsm8k", type=Path, required=True)
    parser.add_argument("--banking77", type=Path, required=True)
    parser.add_argument("--parts", default=",".join(PARTS))
    parser.add_argument("--peer-seconds", type=float, default=5, help="0 leaves the peers out")
    parser.add_argument("--flags", default="", help="more for demo-gpt, such as '--instruction-set avx2'")
    arguments = parser.parse_args()
    rows = map(json.loads, arguments.gsm8k.read_text(encoding="utf-8").splitlines())
    problems = [(fields["question"], fields["answer"]) for fields in rows]
    with arguments.banking77.open(encoding="utf-8", newline="") as file:
        intents = random.Random(0).sample([(line["text"], line["category"]) for line in csv.DictReader(file)], 30)

    with tempfile.TemporaryDirectory() as scratch:
        models, parts = (
            [Model(folder, arguments, Path(scratch)) for folder in arguments.models],
            arguments.parts.split(","),
        )
        peers = ["transformers", "PEFT"] if arguments.peer_seconds else []
        heading(
            "Tokens/s, GB",
            "Tokens an example",
            "`full`",
            "`--exact`",
            "`full` in q8",
            "`lora`",
            *peers,
            "Share of the product rate",
            "`plan` over the peak",
        )
        for model in models:
            for part, name, pairs in [("short", "Banking77", intents), ("gsm8k", "GSM8K", problems[:10])]:
                if part in parts:
                    model.compare(name, pairs)
            if "long" in parts:
                model.compare("long answers", [model.answer_of(LONG_ANSWER, problems)])
        if "lengths" in parts:
            heading("One example", "Tokens", "Seconds", "GB", "`plan` over the peak")
            models[0].lengthen(problems)
        if "generating" in parts:
            heading("Generating", "Tokens/s", "Share of the rate at which memory streams the weights")
            for model in models:
                model.generate()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peer"]:
        peer(sys.argv[2], sys.argv[3], sys.argv[4], sys.argv[5], float(sys.argv[6]))
    else:
        main()
