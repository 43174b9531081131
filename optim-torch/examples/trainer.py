"""Fine-tunes a language model on a text file with transformers' `Trainer`: in bf16, at batch size 1.

Usage: trainer.py TEXT OUT [--model NAME] [--steps N] [--resume CHECKPOINT]     (needs transformers and accelerate)
"""

import argparse
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

import smallbatch

CONTEXT, HELD_OUT = 64, 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("out")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--resume")
    flags = parser.parse_args()

    tokens = AutoTokenizer.from_pretrained(flags.model)(flags.text.read_text("utf-8"), verbose=False)["input_ids"]
    if len(tokens) < (HELD_OUT + 1) * CONTEXT:
        parser.error(f"{flags.text} has {len(tokens)} tokens, and {(HELD_OUT + 1) * CONTEXT} are needed")
    rows = [{"input_ids": window, "labels": window} for window in torch.tensor(tokens).unfold(0, CONTEXT, CONTEXT)]

    model = AutoModelForCausalLM.from_pretrained(flags.model, dtype=torch.bfloat16)
    arguments = TrainingArguments(
        flags.out,
        per_device_train_batch_size=1,
        max_steps=flags.steps,
        max_grad_norm=0,
        save_steps=max(1, flags.steps // 2),
        use_cpu=not torch.accelerator.is_available(),
    )
    trainer = Trainer(model, arguments, train_dataset=rows[HELD_OUT:], eval_dataset=rows[:HELD_OUT])
    smallbatch.integrate(trainer)
    before = trainer.evaluate()["eval_loss"]
    trainer.train(resume_from_checkpoint=flags.resume)
    print(f"held-out loss {before:.6f} -> {trainer.evaluate()['eval_loss']:.6f}")


if __name__ == "__main__":
    main()
