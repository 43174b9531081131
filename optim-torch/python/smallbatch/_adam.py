"""Adam and AdamW."""

from typing import TYPE_CHECKING

import torch
from torch.optim.optimizer import ParamsT

from ._arguments import DEFAULT_HALF_LIFE, Group, decay, number, one_of, pair
from ._native import Rule
from ._optimizer import Optimizer, Options
from ._state import Buffer

if TYPE_CHECKING:
    from typing_extensions import Unpack

Rates = tuple[float | torch.Tensor | None, float | torch.Tensor | None]
HalfLives = tuple[float | None, float | None]


def _completed(given: Group, betas: Rates, half_lives: HalfLives) -> Group:
    """`given`'s rates and half-lives, and these for each moment that has neither."""
    own = (pair(key, (None, None) if given.get(key) is None else given[key]) for key in ("betas", "half_lives"))
    moments = [
        (betas[moment], half_lives[moment]) if beta is None and half_life is None else (beta, half_life)
        for moment, (beta, half_life) in enumerate(zip(*own, strict=True))
    ]
    return dict(zip(("betas", "half_lives"), zip(*moments, strict=True), strict=True))


class Adam(Optimizer):
    """`torch.optim.Adam`, whose weight decay is added to the gradient. See `Optimizer` for further arguments.

    Each moment has a rate in `betas` or a half-life in `half_lives`, and None in the other. What is not given is
    (0.9, 0.999) as in PyTorch, or with `tokens_per_step` the paper's advice: 0.9, and a half-life of 10M tokens.

    Unlike PyTorch, there is no `amsgrad`, and if the betas change in mid-run, the bias correction is that of the
    rates really used, not of the latest.
    """

    _MARK = "betas"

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
            decays = _completed(given, (0.9, 0.999), (None, None))
        else:
            decays = _completed(given, (0.9, None), (None, DEFAULT_HALF_LIFE))
        defaults = dict(lr=lr, eps=eps, weight_decay=weight_decay, amsgrad=amsgrad, tokens_per_step=tokens_per_step)
        super().__init__(params, {**defaults, **decays, "decoupled_weight_decay": decoupled_weight_decay}, options)

    def _rule(self, group: Group) -> Rule:
        one_of(group, "amsgrad", False)
        betas, half_lives = pair("betas", group["betas"]), pair("half_lives", group["half_lives"])
        first = decay(("betas[0]", "half_lives[0]"), betas[0], half_lives[0])
        second = decay(("betas[1]", "half_lives[1]"), betas[1], half_lives[1])
        weight_decay = number("weight_decay", group["weight_decay"])
        rule = Rule.adam(first, second, number("eps", group["eps"]))
        return rule.with_weight_decay(weight_decay, not group["decoupled_weight_decay"])

    def _buffers(self, group: Group, sizes: tuple[int, ...]) -> tuple[Buffer, Buffer]:
        return Buffer("exp_avg", sizes, may_join=True), Buffer("exp_avg_sq", sizes)

    def _has_half_life(self, group: Group) -> bool:
        return any(half_life is not None for half_life in group["half_lives"])

    def _fill_decays(self, group: Group) -> None:
        group.update(_completed(group, self.defaults["betas"], self.defaults["half_lives"]))

    def _rescale_decays(self, group: Group, rule: Rule, ratio: float) -> None:
        (beta1, beta2), (first, second) = group["betas"], group["half_lives"]
        group["betas"] = beta1, None if beta2 is None else rule.betas(1)[1]
        group["half_lives"] = None if first is None else first * ratio, second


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
