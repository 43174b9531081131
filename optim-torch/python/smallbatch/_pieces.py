"""A large tensor in PyTorch's operators, a few rows at a time, since each operator makes a temporary of its size.

A piece is stepped as a shard is, so its rounding noise is that of the whole tensor.
"""

import contextlib
from collections.abc import Callable, Sequence

import torch

from . import _native
from ._tensors import AllReduce, Work, dense

#: A step's temporaries are about 60 bytes for each of these.
MOST_ELEMENTS = 1 << 20


class _SumUnknown(Exception):
    """Stops a piece at the first sum that the other pieces have yet to add to."""


class _Sums:
    """Adafactor's sums over all pieces. Each pass over them finds one more, and the last pass needs no new one."""

    def __init__(self, all_reduce: AllReduce) -> None:
        self.all_reduce = all_reduce
        self.known: list[torch.Tensor] = []
        self.next: torch.Tensor | None = None

    def for_a_piece(self) -> AllReduce:
        answers, has_added = list(reversed(self.known)), False

        def total(own: torch.Tensor) -> torch.Tensor:
            nonlocal has_added
            if answers:
                return answers.pop()
            if not has_added:
                self.next, has_added = own if self.next is None else self.next + own, True
            raise _SumUnknown

        return total

    def end_pass(self) -> bool:
        """Whether it has stepped the pieces."""
        if self.next is None:
            return True
        self.known.append(self.all_reduce(self.next) if self.all_reduce else self.next)
        self.next = None
        return False


def step_in_pieces(
    whole: Work,
    job_for: Callable[[Sequence[int], int], _native.Job],
    all_reduce: AllReduce,
    ledger: torch.Tensor,
    shares_columns: bool,
) -> _native.Job:
    """`job_for` takes a piece's sizes and its offset. Returns the job of one, which has the new counters."""
    weights = whole.weights
    gradient = whole.gradient if whole.gradient.layout == torch.strided else dense(weights, whole.gradient, False)
    row_len, sums = weights[0].numel(), _Sums(all_reduce)
    rows = max(1, MOST_ELEMENTS // row_len)
    while True:
        # All pieces start from the old ledger and column means, and give the same new ones but for their skips.
        new_ledger, new_columns = torch.zeros_like(ledger), None
        for first in range(0, len(weights), rows):
            own = slice(first, first + rows)
            buffers = [each if each is None else each[own] for each in whole.buffers]
            if shares_columns:
                assert whole.buffers[1] is not None
                buffers[1] = whole.buffers[1].clone()
            job, own_ledger = job_for(weights[own].shape, first * row_len), ledger.clone()
            with contextlib.suppress(_SumUnknown):
                piece = Work(job, weights[own], gradient[own], buffers, whole.negates)
                piece.run_in_operators(sums.for_a_piece(), own_ledger)
                piece.finish()
                new_ledger, new_columns = torch.maximum(new_ledger, own_ledger), buffers[1]
        if sums.end_pass():
            break
    ledger.copy_(new_ledger)
    if shares_columns:
        assert whole.buffers[1] is not None and new_columns is not None
        whole.buffers[1].copy_(new_columns)
    return job
