"""Adam and AdamW."""

from typing import TYPE_CHECKING

import torch
from torch.optim.optimizer import ParamsT

from ._arguments import DEFAULT_HALF_LIFE, Group, number
from ._betas import HalfLives, Rates, WithBetas, completed
from ._native import Rule
from ._optimizer import Options
from ._state import Buffer, Buffers

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Adam(WithBetas):
    """`torch.optim.Adam`, whose weight decay is added to the gradient. See `Optimizer` for further arguments.

    Each moment has a rate in `betas` or a half-life in `half_lives`, and None in the other. What is not given is
    (0.9, 0.999) as in PyTorch, or with `tokens_per_step` the paper's advice: 0.9, and a half-life of 10M tokens.

    Unlike PyTorch, if the betas change in mid-run, the bias correction is that of the rates really used, not of the
    latest. A beta2 that comes from a half-life or from `rescale` is at least beta1².
    """

    _MARK = "betas"
    _HALF_LIFE_ARGUMENT = "half_lives=(None, n)"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-3,
        betas: Rates | None = None,
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        decoupled_weight_decay: bool = False,
        half_lives: HalfLives | None = None,
        tokens_per_step: int | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        given = {"betas": betas, "half_lives": half_lives}
        if tokens_per_step is None:
            decays = completed(given, (0.9, 0.999), (None, None))
        else:
            decays = completed(given, (0.9, None), (None, DEFAULT_HALF_LIFE))
        defaults = dict(lr=lr, eps=eps, weight_decay=weight_decay, amsgrad=amsgrad, tokens_per_step=tokens_per_step)
        super().__init__(params, {**defaults, **decays, "decoupled_weight_decay": decoupled_weight_decay}, options)

    @classmethod
    def _rule(cls, group: Group) -> Rule:
        return Rule.adam(*cls._decays(group), number("eps", group["eps"]), bool(group["amsgrad"]))

    @classmethod
    def _usual_decay_form(cls, group: Group) -> str:
        return "decoupled" if group["decoupled_weight_decay"] else "coupled"

    @classmethod
    def _buffers(cls, group: Group, sizes: tuple[int, ...]) -> Buffers:
        return (
            Buffer("exp_avg", sizes, may_join=True),
            Buffer("exp_avg_sq", sizes),
            Buffer("max_exp_avg_sq", sizes, may_join=True),
        )


class AdamW(Adam):
    """`torch.optim.AdamW`: `Adam` with decoupled weight decay, 0.01 by default. The paper uses none at batch size 1."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-3,
        betas: Rates | None = None,
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        half_lives: HalfLives | None = None,
        tokens_per_step: int | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        super().__init__(
            params,
            lr,
            betas,
            eps,
            weight_decay,
            amsgrad,
            decoupled_weight_decay=True,
            half_lives=half_lives,
            tokens_per_step=tokens_per_step,
            **options,
        )

    @classmethod
    def _adopt(cls, group: Group) -> None:
        group["decoupled_weight_decay"] = True
