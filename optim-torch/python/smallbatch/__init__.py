"""PyTorch optimizers for small batches: half-lives in tokens, and stochastic rounding for bf16 weights.

    optimizer = smallbatch.AdamW(model.parameters(), lr=1e-3, weight_decay=0.0, tokens_per_step=512)

`Optimizer` describes the arguments and the methods that they share.
"""

from ._adafactor import Adafactor
from ._adam import Adam, AdamW
from ._lion import Lion
from ._momentum import SGD, Muon
from ._optimizer import Optimizer

__all__ = ["SGD", "Adafactor", "Adam", "AdamW", "Lion", "Muon", "Optimizer"]
