"""The recipe for small batches, put into a transformers `Trainer`."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import torch

from . import _conflicts, _sharding
from ._adafactor import Adafactor
from ._adam import Adam
from ._arguments import DEFAULT_HALF_LIFE, Group
from ._fusing import add_tied_gradient_in_place
from ._model import for_model, optimizer_class
from ._muon_with_adam import MuonWithAdam
from ._optimizer import Optimizer
from ._tokens import tokens_in
from ._wrapped import unwrapped

#: The paper fine-tunes with β₂ = 0.95 at batch size 16, which is a half-life of 13.5 steps or 216 examples.
_HALF_LIFE_IN_STEPS = math.log(0.5) / math.log(0.95)
_HALF_LIFE_IN_EXAMPLES = 216
_ROWS_SAMPLED = 256


def integrate(trainer: Any, optimizer: str | type[Optimizer] = "adafactor", **arguments: Any) -> Optimizer:
    """Gives a transformers `Trainer`, or one of TRL's, the optimizer of `for_model`, and prints what it chose.

    - The learning rate, the weight decay, the schedule and the seed are the trainer's, unless `arguments` has others.
      The rate keeps the meaning that it has for AdamW, so Adafactor's is absolute. "sgd" and "lion" need an `lr`.
    - Each step counts its real tokens, as `Optimizer.count_tokens` does.
    - The second moment's half-life is the tokens of 216 average examples, or of 13.5 steps if that is more.
    - The step is fused into the backward pass, unless clipping, accumulation, loss scaling or DDP rules that out.
    """
    _refuse_unfit(trainer)
    kind, args = optimizer_class(optimizer), trainer.args
    examples_per_step = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
    examples = max(_HALF_LIFE_IN_EXAMPLES, _HALF_LIFE_IN_STEPS * examples_per_step)
    example_tokens = _example_tokens(trainer.train_dataset)
    half_life = examples * example_tokens if example_tokens else DEFAULT_HALF_LIFE
    decays = _decays(kind, args, arguments, half_life)
    own = for_model(trainer.model, kind, **{**_from_arguments(kind, args, arguments), **decays, **arguments})

    choices = [type(own).__name__, f"lr {float(own.defaults['lr']):g}"]
    if own.defaults.get("scale_by_weights") is False:
        choices[1] += " (absolute, as AdamW's is)"
    if decays:
        choices.append(f"half-life {examples:.0f} examples" + (f" ({half_life:,.0f} tokens)" if example_tokens else ""))
    obstacles = _obstacles_to_fusing(trainer)
    if args.process_index == 0:
        print(f"smallbatch: {', '.join(choices)}. {_about_fusing(own, obstacles)}")

    half_life_in_steps = examples / examples_per_step if decays and not example_tokens else None
    _attach(trainer, own, not obstacles, half_life_in_steps)
    return own


def _refuse_unfit(trainer: Any) -> None:
    if not all(hasattr(trainer, name) for name in ("args", "accelerator", "training_step")):
        raise ValueError("`integrate` takes a transformers Trainer: elsewhere use `for_model` and `count_tokens`")
    if trainer.model_init is not None:
        raise ValueError("a Trainer with `model_init` makes a new model and optimizer in `train`: pass it a `model`")
    if trainer.is_deepspeed_enabled or (trainer.is_fsdp_enabled and not trainer.accelerator.is_fsdp2):
        raise ValueError("DeepSpeed and FSDP1 flatten the parameters, and so hide their shapes: use FSDP2")
    if trainer.lr_scheduler is not None and not trainer._created_lr_scheduler:
        raise ValueError("the Trainer's scheduler belongs to another optimizer: set `lr_scheduler_type` in its place")


def _from_arguments(kind: type[Optimizer], args: Any, given: Group) -> Group:
    # Trainer's weight decay is AdamW's, whatever the rule.
    taken: Group = dict(lr=args.learning_rate, weight_decay=args.weight_decay, seed=args.seed, decay_form="decoupled")
    if issubclass(kind, Adafactor):
        taken["scale_by_weights"] = False
    elif issubclass(kind, Adam | MuonWithAdam):
        taken["eps"] = args.adam_epsilon
        if not given.keys() & {"betas", "half_lives"}:
            taken["betas"] = args.adam_beta1, None if _has_usual_beta2(args) else args.adam_beta2
    elif "lr" not in given:
        raise ValueError(f"no learning rate for {kind.__name__} follows from AdamW's: pass `lr`")
    return taken


def _has_usual_beta2(args: Any) -> bool:
    return bool(args.adam_beta2 == 0.999)


def _decays(kind: type[Optimizer], args: Any, given: Group, half_life: float) -> Group:
    """The argument that sets the second moment's half-life, unless the user has chosen that decay."""
    if issubclass(kind, Adafactor) and not given.keys() & {"half_life", "beta2_decay"}:
        return {"half_life": half_life}
    if issubclass(kind, Adam | MuonWithAdam) and not given.keys() & {"betas", "half_lives"} and _has_usual_beta2(args):
        return {"half_lives": (None, half_life)}
    return {}


def _example_tokens(dataset: Any) -> float | None:
    """The mean over evenly spaced rows. `None` for a stream, and for rows that the collator has yet to tokenize."""
    if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")) or not len(dataset):
        return None
    rows = [dataset[index] for index in range(0, len(dataset), math.ceil(len(dataset) / _ROWS_SAMPLED))]
    if not all(isinstance(row, Mapping) and any(key.endswith("input_ids") for key in row) for row in rows):
        return None
    return sum(int(tokens_in(row)) for row in rows) / len(rows) or None


def _obstacles_to_fusing(trainer: Any) -> list[tuple[str, str]]:
    """Each cause, and the change that removes it."""
    args, causes = trainer.args, {"max_grad_norm=0": "clipping", "gradient_accumulation_steps=1": "accumulation"}
    obstacles = [(causes[change], change) for change in _conflicts.changes_needed(args)]
    if trainer.accelerator.scaler is not None:
        obstacles.append(("loss scaling", "bf16 in place of fp16"))
    is_sharded = trainer.is_fsdp_enabled or all(map(_sharding.is_sharded, trainer.model.parameters()))
    # A launcher's single rank gets DDP too.
    if (args.world_size > 1 or args.parallel_mode.value == "distributed") and not is_sharded:
        obstacles.append(("DDP", "FSDP2 in place of DDP"))
    for name in ("activation_checkpointing_kwargs", "gradient_checkpointing_kwargs"):
        if (getattr(args, name, None) or {}).get("use_reentrant"):
            obstacles.append(("reentrant checkpointing", "use_reentrant=False"))
            break
    return obstacles


def _about_fusing(optimizer: Optimizer, obstacles: list[tuple[str, str]]) -> str:
    size = sum(each.numel() * each.element_size() for group in optimizer.param_groups for each in group["params"])
    gradients = f"{size / 1e6:,.{0 if size >= 1e7 else 2}f} MB of gradients"
    if not obstacles:
        return f"The step is fused into the backward pass, as nothing else needs the {gradients}."
    causes, changes = (" and ".join(each) for each in zip(*obstacles, strict=True))
    return f"The step is not fused into the backward pass because of {causes}: use {changes} to free {gradients}."


def _set_half_life(optimizer: Optimizer, tokens: float) -> None:
    for group in optimizer.param_groups:
        if "half_lives" in group:
            group["half_lives"] = None, tokens
        elif "beta2_decay" in group:
            group["half_life"] = tokens


def _tied_embedding(trainer: Any) -> Any:
    """Not under FSDP2 or `torch.compile`, which add up the gradients themselves."""
    head = getattr(trainer.model, "get_output_embeddings", lambda: None)()
    if head is None or trainer.args.torch_compile or _sharding.world_size():
        return None
    tables = (module for module in trainer.model.modules() if isinstance(module, torch.nn.Embedding))
    return next((table for table in tables if table.weight is getattr(head, "weight", None)), None)


def _attach(trainer: Any, optimizer: Optimizer, fuses: bool, half_life_in_steps: float | None) -> None:
    """With `half_life_in_steps`, the first batch has to tell how many tokens that is."""
    # The trainer's own, also where an earlier call has wrapped it.
    training_step = getattr(trainer.training_step, "without_smallbatch", trainer.training_step)

    def counting_step(model: Any, inputs: Any, *arguments: Any, **keywords: Any) -> Any:
        if unwrapped(trainer.optimizer) is not optimizer:
            return training_step(model, inputs, *arguments, **keywords)
        # The trainers that generate their own sequences are handed a list of prompts.
        tokens = tokens_in(inputs) if isinstance(inputs, Mapping) else len(inputs)
        if half_life_in_steps and not optimizer.tokens_seen and not optimizer._counts:
            of_step = sum(_sharding.of_all_ranks(int(tokens))) * trainer.args.gradient_accumulation_steps
            _set_half_life(optimizer, half_life_in_steps * max(1, of_step))
        optimizer.count_tokens(tokens)
        with contextlib.ExitStack() as stack:
            # For this call alone, so that no other backward pass moves the weights. FSDP2 has replaced them by now.
            if fuses:
                stack.enter_context(optimizer.fuse_into_backward())
            if fuses and (embedding := _tied_embedding(trainer)):
                stack.enter_context(embedding.register_forward_hook(add_tied_gradient_in_place))
            return training_step(model, inputs, *arguments, **keywords)

    counting_step.without_smallbatch = training_step  # type: ignore[attr-defined]
    trainer.optimizer, trainer.lr_scheduler, trainer.training_step = optimizer, None, counting_step
