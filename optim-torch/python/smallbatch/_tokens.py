"""The real tokens of a batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ._arguments import whole


def tokens_in(batch: Any) -> int | torch.Tensor:
    """What `count_tokens` describes. A tensor stays on its device, so that nothing waits for it yet."""
    if isinstance(batch, Mapping):
        counts = [_of_sequences(batch, key.removesuffix("input_ids")) for key in batch if key.endswith("input_ids")]
        if counts:
            return sum(counts)
        if batch.get("attention_mask") is not None:
            return torch.as_tensor(batch["attention_mask"]).count_nonzero()
        batch = list(batch.values())
    if isinstance(batch, Sequence) and not isinstance(batch, str):
        batch = next((each for each in batch if isinstance(each, torch.Tensor) and each.dim()), batch)
    if isinstance(batch, torch.Tensor) and batch.dim():
        return batch.numel() if batch.dtype in (torch.int32, torch.int64) and batch.dim() <= 2 else len(batch)
    if isinstance(batch, Sequence):
        raise ValueError("the batch holds no tensor to count: pass its number of tokens")
    return whole("tokens", batch, least=0)


def _of_sequences(batch: Mapping[str, Any], prefix: str) -> int | torch.Tensor:
    if batch[prefix + "input_ids"] is None:
        return 0
    ids, mask = torch.as_tensor(batch[prefix + "input_ids"]), batch.get(prefix + "attention_mask")
    if mask is None:
        return ids.numel()
    mask = torch.as_tensor(mask)
    if mask.dim() <= 2:
        return mask.count_nonzero()
    # A mask of queries and keys: a real token attends to itself. A mask of floats is added to the scores.
    own = mask.diagonal(dim1=-2, dim2=-1).reshape(len(mask), -1, mask.shape[-2])[:, 0]
    return (own == 0 if mask.is_floating_point() else own).count_nonzero()
