"""One optimizer for a whole model, with its groups."""

from typing import Any

import torch
from torch import nn

from ._adafactor import Adafactor
from ._adam import Adam, AdamW
from ._arguments import Group
from ._lion import Lion
from ._momentum import SGD, Muon
from ._muon_with_adam import MuonWithAdam
from ._optimizer import Optimizer

_BY_NAME: dict[str, type[Optimizer]] = {
    "adafactor": Adafactor,
    "adamw": AdamW,
    "adam": Adam,
    "muon": MuonWithAdam,
    "lion": Lion,
    "sgd": SGD,
}


def optimizer_class(optimizer: str | type[Optimizer]) -> type[Optimizer]:
    if isinstance(optimizer, type) and issubclass(optimizer, Optimizer):
        return MuonWithAdam if optimizer is Muon else optimizer
    if not isinstance(optimizer, str) or optimizer.lower() not in _BY_NAME:
        raise ValueError(f"`optimizer` must be one of {', '.join(map(repr, _BY_NAME))}, but is {optimizer!r}")
    return _BY_NAME[optimizer.lower()]


def for_model(model: nn.Module, optimizer: str | type[Optimizer] = "adafactor", **arguments: Any) -> Optimizer:
    """An optimizer for the model's trainable parameters, by its name or its class and with its `arguments`.

    Norms, biases and other vectors get no weight decay. A convolution's kernel is one matrix, and any other tensor of
    three or more axes is a stack of them. "muon" is `MuonWithAdam`, with AdamW for embeddings, heads and vectors.
    """
    kind: Any = optimizer_class(optimizer)
    outer, groups, seen = _embeddings_and_heads(model), dict[Any, Group](), set[int]()
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if not parameter.requires_grad or id(parameter) in seen:
                continue
            seen.add(id(parameter))
            keys: Group = {}
            is_matrix = sum(size > 1 for size in parameter.shape) > 1
            if parameter.dim() < 2 or "bias" in name or "norm" in type(module).__name__.lower():
                keys["weight_decay"], is_matrix = 0.0, False
            if kind is MuonWithAdam:
                keys["use_muon"] = is_matrix and id(parameter) not in outer
            if parameter.dim() > 2 and (keys.get("use_muon") or issubclass(kind, Adafactor)):
                keys["axes"] = arguments.get("axes", "convolution" if hasattr(module, "kernel_size") else "stack")
            groups.setdefault(tuple(keys.items()), {"params": [], **keys})["params"].append(parameter)
    if not groups:
        raise ValueError("the model has no parameter that requires a gradient")
    # Decay first, as transformers has it, so that its optimizer's state can be loaded.
    return kind(sorted(groups.values(), key=lambda group: "weight_decay" in group), **arguments)


def _embeddings_and_heads(model: Any) -> set[int]:
    head = model.get_output_embeddings() if hasattr(model, "get_output_embeddings") else None
    heads = [head] if head else [module for module in model.modules() if isinstance(module, nn.Linear)][-1:]
    tables = [module for module in model.modules() if isinstance(module, nn.Embedding | nn.EmbeddingBag)]
    parameters: list[torch.Tensor] = [each for module in heads + tables for each in module.parameters()]
    for name, parameter in model.named_parameters():
        words = name.lower().split(".")
        if any(word.endswith("head") or word in ("classifier", "score") for word in words) or "emb" in words[-1]:
            parameters.append(parameter)
    return set(map(id, parameters))
