"""Lion."""

from typing import TYPE_CHECKING

import torch
from torch.optim.optimizer import ParamsT

from ._arguments import Group
from ._betas import HalfLives, Rates, WithBetas, completed
from ._native import Rule
from ._optimizer import Options
from ._state import Buffer, Buffers

if TYPE_CHECKING:
    from typing_extensions import Unpack


class Lion(WithBetas):
    """Lion, the sign of a momentum, with decoupled weight decay. See `Optimizer` for further arguments.

    `betas` are (0.9, 0.99) by default, and `half_lives` may take the place of either, as in `Adam`.
    """

    _MARK = "betas"

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-4,
        betas: Rates | None = None,
        weight_decay: float = 0.0,
        *,
        half_lives: HalfLives | None = None,
        tokens_per_step: int | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        decays = completed({"betas": betas, "half_lives": half_lives}, (0.9, 0.99), (None, None))
        super().__init__(
            params, dict(lr=lr, weight_decay=weight_decay, tokens_per_step=tokens_per_step, **decays), options
        )

    @classmethod
    def _rule(cls, group: Group) -> Rule:
        if "amsgrad" in group:
            raise ValueError("the group is Adam's, and not Lion's: it has `amsgrad`")
        return Rule.lion(*cls._decays(group))

    @classmethod
    def _buffers(cls, group: Group, sizes: tuple[int, ...]) -> Buffers:
        return (Buffer("exp_avg", sizes),)
