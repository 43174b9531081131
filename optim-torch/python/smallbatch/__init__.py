"""PyTorch optimizers for small batches: half-lives in tokens, and stochastic rounding for bf16 weights.

    optimizer = smallbatch.integrate(trainer)                                   # a transformers Trainer
    optimizer = smallbatch.for_model(model, "adamw", tokens_per_step=512)       # a loop of your own

`Optimizer` describes the arguments and the methods that they share.
"""

from ._adafactor import Adafactor
from ._adam import Adam, AdamW
from ._batch_size import find_batch_size
from ._integrate import integrate
from ._lion import Lion
from ._model import for_model
from ._momentum import SGD, Muon
from ._muon_with_adam import MuonWithAdam
from ._native import VERSION
from ._optimizer import Optimizer
from ._wrapped import count_tokens, fuse_into_backward

__version__: str = VERSION

__all__ = [
    "SGD",
    "Adafactor",
    "Adam",
    "AdamW",
    "Lion",
    "Muon",
    "MuonWithAdam",
    "Optimizer",
    "count_tokens",
    "find_batch_size",
    "for_model",
    "fuse_into_backward",
    "integrate",
]
