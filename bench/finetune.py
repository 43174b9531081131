"""Fine-tunes Gemma 3 with smallbatch and with transformers, one after another, and prints memory and speed.

Usage: finetune.py DEMO_GPT MODEL_FOLDER EXAMPLES.jsonl COUNT      (pip install torch transformers; Linux only)

Each contender is a process of its own, and takes one step on each of the first COUNT examples.
A peer stops after the step that takes it past PEER_SECONDS, since bf16 without the hardware for it can take hours.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

PEER_SECONDS = 120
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
    steps: list[tuple[int, float]] = []
    for row in map(json.loads, Path(examples).read_text(encoding="utf-8").splitlines()[:count]):
        prompt = tokenizer.encode(f"<bos>Problem: {row['question']}\nSolution: ", add_special_tokens=False)
        targets = tokenizer.encode(row["answer"] + "<eos>", add_special_tokens=False)
        inputs, start = torch.tensor([prompt + targets[:-1]]), time.perf_counter()
        logits = model(inputs, logits_to_keep=len(targets), use_cache=False).logits[0]
        torch.nn.functional.cross_entropy(logits.float(), torch.tensor(targets)).backward()
        optimizer.step()
        optimizer.zero_grad()
        steps.append((inputs.numel(), time.perf_counter() - start))
        if sum(seconds for _, seconds in steps) > PEER_SECONDS:
            break
    # The first step also allocates the optimizer's state.
    timed = steps[1:] or steps
    rate = sum(tokens for tokens, _ in timed) / sum(seconds for _, seconds in timed)
    print(json.dumps({"tokens_per_second": rate, "steps": len(steps)}))


def measure(command: list[str]) -> tuple[float, float, int]:
    """The whole process's peak resident gigabytes, its tokens a second, and its steps."""
    child = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    lines = list(child.stdout or [])
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    result = json.loads(lines[-1])
    return usage.ru_maxrss * 1024 / 1e9, result["tokens_per_second"], result["steps"]


def main(program: str, folder: str, examples: str, count: str) -> None:
    ours = [program, "finetune", "--model", folder, "--data", examples, "--examples", count, "--val-examples", "0"]
    commands = {f"`--method {method}`": [*ours, "--json", "--method", method] for method in ["full", "lora"]}
    commands |= {label: [sys.executable, __file__, name, folder, examples, count] for name, label in PEERS.items()}
    print("| Fine-tuning | Examples | Peak memory (GB) | Tokens/s | `--method full` is faster by |")
    print("|---|---|---|---|---|")
    rates = []
    for label, command in commands.items():
        gigabytes, rate, steps = measure(command)
        rates.append(rate)
        print(f"| {label} | {steps} | {gigabytes:.3f} | {rate:.1f} | {rates[0] / rate:.2f}× |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    if sys.argv[1] in PEERS:
        peer(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main(*sys.argv[1:])
