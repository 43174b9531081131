"""Fine-tunes Gemma 3 with smallbatch and with transformers, one after another, and prints memory and speed.

Usage: finetune.py DEMO_GPT MODEL_FOLDER EXAMPLES.jsonl COUNT      (pip install torch transformers; Linux only)

Each contender is a process of its own, and takes one step on each of the first COUNT examples.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

PEERS = {"adamw": "transformers, f32, fused AdamW", "adafactor": "transformers, bf16, Adafactor, nearest rounding"}


def peer(optimizer_name: str, folder: str, examples: str, count: int) -> None:
    # Imported here, since a child's peak memory starts at its parent's.
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    is_adamw = optimizer_name == "adamw"
    tokenizer = AutoTokenizer.from_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32 if is_adamw else torch.bfloat16).train()
    weights = model.parameters()
    optimizer = torch.optim.AdamW(weights, 1e-5, fused=True) if is_adamw else torch.optim.Adafactor(weights, 1e-4)
    tokens, start = 0, time.perf_counter()
    for row in map(json.loads, Path(examples).read_text(encoding="utf-8").splitlines()[:count]):
        prompt = tokenizer.encode(f"<bos>Problem: {row['question']}\nSolution: ", add_special_tokens=False)
        targets = tokenizer.encode(row["answer"] + "<eos>", add_special_tokens=False)
        inputs = torch.tensor([prompt + targets[:-1]])
        logits = model(inputs, logits_to_keep=len(targets), use_cache=False).logits[0]
        torch.nn.functional.cross_entropy(logits.float(), torch.tensor(targets)).backward()
        optimizer.step()
        optimizer.zero_grad()
        tokens += inputs.numel()
    print(json.dumps({"tokens_per_second": tokens / (time.perf_counter() - start)}))


def measure(command: list[str]) -> tuple[float, float]:
    """The whole process's peak resident gigabytes, and its tokens a second."""
    child = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    lines = list(child.stdout or [])
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return usage.ru_maxrss * 1024 / 1e9, json.loads(lines[-1])["tokens_per_second"]


def main(program: str, folder: str, examples: str, count: str) -> None:
    ours = [program, "finetune", "--model", folder, "--data", examples, "--examples", count, "--val-examples", "0"]
    commands = {f"`--method {method}`": [*ours, "--json", "--method", method] for method in ["full", "lora"]}
    commands |= {label: [sys.executable, __file__, name, folder, examples, count] for name, label in PEERS.items()}
    print("| Fine-tuning | Peak memory (GB) | Tokens/s | `--method full` is faster by |\n|---|---|---|---|")
    rates = []
    for label, command in commands.items():
        gigabytes, rate = measure(command)
        rates.append(rate)
        print(f"| {label} | {gigabytes:.3f} | {rate:.1f} | {rates[0] / rate:.2f}× |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    if sys.argv[1] in PEERS:
        peer(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main(*sys.argv[1:])
