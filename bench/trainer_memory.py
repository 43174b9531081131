"""One run of TRL's `SFTTrainer` at batch size 1: its held-out loss, and the peak of weights, gradients and state.

Usage: trainer_memory.py MODEL TRAIN.jsonl TEST.jsonl {smallbatch,adamw,lora}     (rows of `question` and `answer`)
"""

import argparse
import functools
import json
import tempfile
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer
from trl import SFTConfig, SFTTrainer

import smallbatch


class Peak(TorchDispatchMode):
    """Follows each live tensor of a weight's shape, and so also the gradients that autograd has yet to add up.

    It runs bf16 matmuls in f32 and rounds their results, since PyTorch's are very slow without bf16 instructions.
    """

    def __init__(self, parameters: list[torch.nn.Parameter]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.shapes = {tuple(sorted(each.shape)) for each in parameters}
        self.live: dict[StorageWeakRef, int] = {}
        self.bytes = 0
        for each in parameters:
            self.follow(each)

    def follow(self, tensor: torch.Tensor) -> None:
        storage = tensor.untyped_storage()
        if tuple(sorted(tensor.shape)) in self.shapes and (key := StorageWeakRef(storage)) not in self.live:
            self.live = {other: size for other, size in self.live.items() if not other.expired()}
            self.live[key] = storage.nbytes()
            self.bytes = max(self.bytes, sum(self.live.values()))

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_slow = operator is torch.ops.aten.mm.default or "_scaled_dot_product" in str(operator)
        if is_slow and args[0].dtype == torch.bfloat16:
            wide = [each.float() if torch.is_tensor(each) else each for each in args]
            result = operator(*wide, **(kwargs or {}))
            # The second result of attention's forward pass is its log-sum-exp, which is f32 in any case.
            result = (
                result.bfloat16()
                if torch.is_tensor(result)
                else (result[0].bfloat16(), result[1])
                if len(result) == 2
                else tuple(each.bfloat16() for each in result)
            )
        else:
            result = operator(*args, **(kwargs or {}))
        for each in tree_leaves(result):
            if torch.is_tensor(each):
                self.follow(each)
        return result


def examples(path: Path, count: int) -> Dataset:
    rows = [json.loads(line) for line in path.read_text("utf-8").splitlines()[:count]]
    turns = [("prompt", "user", "question"), ("completion", "assistant", "answer")]
    return Dataset.from_list([{to: [dict(role=role, content=row[key])] for to, role, key in turns} for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("method", choices=["smallbatch", "adamw", "lora"])
    parser.add_argument("--examples", type=int, default=32)
    parser.add_argument("--held-out", type=int, default=24)
    parser.add_argument("--lr", type=float, default=5e-5)
    parser.add_argument("--plain-loss", action="store_true", help="Trainer's own, with no f32 gradient for the head")
    flags = parser.parse_args()

    dtype = torch.float32 if flags.method == "adamw" else torch.bfloat16
    model = AutoModelForCausalLM.from_pretrained(flags.model, dtype=dtype)
    weights = sum(each.nbytes for each in model.parameters())
    with tempfile.TemporaryDirectory() as folder:
        given = dict(per_device_train_batch_size=1, num_train_epochs=1, learning_rate=flags.lr, max_grad_norm=0)
        given.update(per_device_eval_batch_size=1, use_cpu=True, bf16=False, activation_checkpointing=False)
        trainer = SFTTrainer(
            model,
            SFTConfig(folder, save_strategy="no", report_to="none", disable_tqdm=True, **given),
            train_dataset=examples(flags.train, flags.examples),
            eval_dataset=examples(flags.test, flags.held_out),
            processing_class=AutoTokenizer.from_pretrained(flags.model),
            peft_config=LoraConfig(r=16, target_modules="all-linear") if flags.method == "lora" else None,
        )
        if flags.plain_loss:
            trainer.compute_loss = functools.partial(Trainer.compute_loss, trainer)
        if flags.method == "smallbatch":
            smallbatch.integrate(trainer)
        with Peak(list(trainer.model.parameters())) as peak:
            trainer.train()
    # Adafactor's row and column means are of no weight's shape.
    state = [each for each in tree_leaves(list(trainer.optimizer.state.values())) if torch.is_tensor(each)]
    held = peak.bytes + sum(each.nbytes for each in state if StorageWeakRef(each.untyped_storage()) not in peak.live)
    trainer.model.float()
    loss = trainer.evaluate()["eval_loss"]
    print(f"{flags.method}: {held / 1e6:.0f} MB, {held / weights:.2f} times the weights; held-out loss {loss:.4f}")


if __name__ == "__main__":
    main()
