"""From tensors to a table, and the launches that step all of them."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton

from .. import _native
from .._tensors import AllReduce
from . import adafactor, elementwise

#: In the order of `parts.py`.
DTYPES = (torch.float32, torch.bfloat16, torch.float16)
_BLOCK, _TILE = elementwise.BLOCK.value, adafactor.TILE.value


def options(warp_size: int) -> dict[str, Any]:
    """256 threads take eight elements each. Without fused multiply-adds the arithmetic has the CPU's bits."""
    return dict(num_warps=256 // warp_size, enable_fp_fusion=False)


_OPTIONS = options(64 if torch.version.hip else 32)


def is_interpreted() -> bool:
    return not isinstance(elementwise.step, triton.JITFunction)


class Variant(NamedTuple):
    """What the tensors of one launch share, and Triton compiles a kernel for."""

    device: torch.device
    #: The text of an elementwise rule, or `None` for Adafactor.
    source: str | None
    #: A bit for each slot that has a buffer.
    stored: int
    weight_dtype: torch.dtype
    gradient_dtype: torch.dtype
    is_aligned: bool

    @property
    def is_factored(self) -> bool:
        return self.source is None and bool(self.stored & 1)


class Target(NamedTuple):
    """A tensor to step, apart from its gradient. All are plain and contiguous."""

    #: Any one step of it.
    job: _native.Job
    weights: torch.Tensor
    buffers: Sequence[torch.Tensor | None]
    ledger: torch.Tensor
    #: As for `_native.Job`.
    noise: tuple[int | None, int, int]
    #: The shape of which it is a shard.
    whole: _native.Shape | None = None


def variant_of(
    job: _native.Job, weights: torch.Tensor, gradient_dtype: torch.dtype, buffers: Sequence[torch.Tensor | None]
) -> Variant:
    """The variant that takes tensors at any address."""
    stored = sum(1 << slot for slot, each in enumerate(buffers) if each is not None)
    return Variant(weights.device, _native.triton_source(job), stored, weights.dtype, gradient_dtype, False)


def fastest(variant: Variant, job: _native.Job, tensors: Sequence[torch.Tensor | None]) -> Variant:
    """The variant with 128-bit loads and stores, if these tensors allow it."""
    length = job.shape.sizes[2] if variant.is_factored else math.prod(job.shape.sizes)
    is_aligned = length % 8 == 0 and not any(each.data_ptr() % 16 for each in tensors if each is not None)
    return variant._replace(is_aligned=is_aligned)


class Launch:
    """Targets of one variant. It holds their addresses, so they have to stay where they are."""

    def __init__(self, variant: Variant, targets: Sequence[Target], all_reduce: AllReduce = None) -> None:
        """`all_reduce` is for one target, which is a shard."""
        self.variant, self.all_reduce, self.count = variant, all_reduce, len(targets)
        self.members: list[_native.Member] = []
        self.programs = self.matrices = self.scratch_len = 0
        for target in targets:
            length, whole = target.weights.numel(), (target.whole or target.job.shape).sizes
            matrices, rows, columns = target.job.shape.sizes if variant.is_factored else (1, -(-length // _TILE), _TILE)
            across, down = -(-columns // _TILE), -(-rows // _TILE)
            programs = -(-length // _BLOCK) if variant.source else matrices * across * down
            addresses = [
                0 if each is None else each.data_ptr() for each in (target.weights, target.ledger, *target.buffers)
            ]
            words = [self.programs, self.matrices, *addresses, length, rows, columns, math.prod(whole), whole[1]]
            words += [self.scratch_len, 1 if all_reduce else programs]
            self.members.append(_native.Member(words, target.job, target.noise, target.whole))
            self.programs, self.matrices = self.programs + programs, self.matrices + matrices
            self.scratch_len += matrices * (across * rows + 1 + down * columns) if variant.is_factored else 0
            # The shards of one matrix share its columns and the mean of its rows. Those of a stack share neither.
            self.shared = slice(across * rows, across * rows + 1 + columns) if whole[0] == 1 else None

    def run_alone(self, job: _native.Job, gradient: torch.Tensor, negates: bool) -> None:
        self.run(_native.table_rows(job, self.members, [gradient.data_ptr()], negates)[0])

    def run(self, rows: bytes) -> None:
        """`rows` are those of `_native.table_rows`, for all members in order."""
        variant, device = self.variant, self.variant.device
        table = torch.frombuffer(bytearray(rows), dtype=torch.int64)
        if device.type != "cpu":
            # From pinned memory, the copy does not wait for the device.
            table = table.pin_memory().to(device, non_blocking=True)
        shared = table, self.count, len(table) // self.count
        types = DTYPES.index(variant.weight_dtype), DTYPES.index(variant.gradient_dtype), variant.is_aligned
        with _on(device):
            if variant.source:
                rule = elementwise.compiled_rule(variant.source)
                elementwise.step[self.programs,](*shared, rule, variant.stored, *types, **_OPTIONS)
            else:
                self._run_adafactor(shared, types)

    def _run_adafactor(self, shared: tuple[Any, ...], types: tuple[Any, ...]) -> None:
        device, is_factored, all_reduce = self.variant.device, self.variant.is_factored, self.all_reduce
        scratch = torch.empty(max(1, self.scratch_len), dtype=torch.float32, device=device)
        partials = torch.empty(self.programs, 2, dtype=torch.float64, device=device)
        if is_factored:
            adafactor.sum_tiles[self.programs,](*shared, scratch, *types, **_OPTIONS)
            if all_reduce and self.shared:
                adafactor.blend_means[self.matrices,](*shared, scratch, True, False, **_OPTIONS)
                scratch[self.shared] = all_reduce(scratch[self.shared])
            adafactor.blend_means[self.matrices,](*shared, scratch, not (all_reduce and self.shared), True, **_OPTIONS)
        adafactor.measure[self.programs,](*shared, scratch, partials, is_factored, *types, **_OPTIONS)
        if all_reduce:
            partials = all_reduce(partials.sum(0))
        adafactor.apply[self.programs,](*shared, scratch, partials, is_factored, *types, **_OPTIONS)


def _on(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Triton launches on the current device. Its interpreter is NumPy, which would warn of every NaN."""
    if is_interpreted():
        import numpy

        return numpy.errstate(all="ignore")
    return torch.get_device_module(device).device(device)
