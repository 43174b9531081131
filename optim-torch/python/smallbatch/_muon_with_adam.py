"""Muon and AdamW as one optimizer."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from ._adam import AdamW
from ._arguments import Group
from ._momentum import Muon
from ._optimizer import Optimizer
from ._rules import Kind

_OF_ADAM = frozenset(("betas", "half_lives", "eps", "amsgrad"))
_OF_MUON = frozenset(("momentum", "half_life", "nesterov", "ns_steps", "ns_coefficients", "adjust_lr_fn", "axes"))


class MuonWithAdam(Optimizer):
    """`Muon` for the groups that have `use_muon=True`, and `AdamW` for the others. `for_model` makes the groups.

    It takes the arguments of both, and `eps` is AdamW's. Muon's step is scaled to the size of AdamW's, by
    `adjust_lr_fn="match_rms_adamw"`, so that one `lr` serves both.
    """

    def __init__(
        self, params: ParamsT, lr: float | torch.Tensor = 1e-3, weight_decay: float = 0.01, **arguments: Any
    ) -> None:
        arguments = {"lr": lr, "weight_decay": weight_decay, "adjust_lr_fn": "match_rms_adamw", **arguments}
        self._defaults = {
            use_muon: kind([torch.empty(0, 0)], **{key: arguments[key] for key in arguments.keys() - others}).defaults
            | {"use_muon": use_muon}
            for use_muon, kind, others in ((False, AdamW, _OF_MUON), (True, Muon, _OF_ADAM))
        }
        self._start(params, {key: value for key, value in self._defaults[False].items() if key in self._defaults[True]})

    def _kind(self, group: Group) -> type[Kind]:
        return Muon if group.get("use_muon") else AdamW

    def _defaults_for(self, group: Group) -> Group:
        return self._defaults[bool(group.get("use_muon"))]

    def _all_defaults(self) -> list[Group]:
        return list(self._defaults.values())

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_defaults": self._defaults}
