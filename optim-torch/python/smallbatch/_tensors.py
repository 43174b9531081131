"""Which tensors can be stepped, and the two routes that step them."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch.utils.dlpack import to_dlpack

from . import _native, _sharding
from ._bounds import Bounds, measure
from ._operators import DTYPES, Library

Buffers = Sequence[torch.Tensor | None]
#: Sums a small tensor over the ranks of a sharded parameter.
AllReduce = Callable[[torch.Tensor], torch.Tensor] | None
#: A step for the operators: its weights, gradient, buffers and ledger, and their bounds.
Given = tuple[_native.Job, Buffers, Sequence[Bounds]]
#: The operators step a larger tensor in pieces, and write each in place.
PIECE_LEN = 1 << 20


class Counters(NamedTuple):
    """optim-core's `Counters`."""

    steps: int
    bias_correction: list[float]
    bound: float
    momentum_scale: float
    rms_floor: float
    skipped: int
    skipped_in_a_row: int


def as_real(tensor: torch.Tensor) -> torch.Tensor:
    """A complex number is stepped as two real ones, as in PyTorch."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def state_dtype(weights: torch.Tensor) -> torch.dtype:
    return torch.float64 if weights.dtype == torch.float64 else torch.float32


def check_memory(name: str, tensor: torch.Tensor) -> None:
    """A storage can be resized under its tensor, as sharding libraries do."""
    tensor = _sharding.local(tensor)
    if type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__:
        raise ValueError(f"the {name} is a {type(tensor).__name__}, and only plain tensors and DTensors can be stepped")
    if tensor.is_sparse and tensor.is_cpu and tensor._nnz():
        # PyTorch does not check these by default, and writes where they point.
        indices = tensor._indices()
        if indices.min() < 0 or any(int(axis.max()) >= size for axis, size in zip(indices, tensor.shape, strict=False)):
            raise ValueError(f"the sparse {name} has an index outside its shape")
    if tensor.layout != torch.strided or not tensor.numel():
        return
    last = tensor.numel() - 1
    if not tensor.is_contiguous():
        last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    if (int(tensor.storage_offset()) + last + 1) * tensor.element_size() > tensor.untyped_storage().nbytes():
        raise ValueError(f"the {name}'s storage is smaller than its shape")


def weights_of(parameter: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
    """The parameter's own memory as real numbers, if the two can be stepped."""
    check_memory("parameter", parameter)
    check_memory("gradient", gradient)
    if parameter.layout != torch.strided or parameter.is_conj() or parameter.is_neg():
        raise ValueError("the parameter is sparse, or a conjugate or negative view")
    if _sharding.is_sharded(gradient) != _sharding.is_sharded(parameter):
        raise ValueError("the gradient is a DTensor, and the parameter is not")
    if (gradient.shape, gradient.device, gradient.is_complex()) != (
        parameter.shape,
        parameter.device,
        parameter.is_complex(),
    ):
        describe = "{0.dtype} {0.shape} on {0.device}".format
        raise ValueError(f"the gradient is {describe(gradient)}, but the parameter is {describe(parameter)}")
    weights = as_real(parameter.detach())
    if weights.dtype not in DTYPES:
        raise ValueError(f"a parameter of type {parameter.dtype} cannot be stepped")
    if not weights.is_contiguous() and any(
        stride == 0 and size > 1 for size, stride in zip(weights.shape, weights.stride(), strict=True)
    ):
        raise ValueError("the parameter is an expanded view, whose elements share memory")
    return weights


def capsule(tensor: torch.Tensor) -> object:
    return to_dlpack(tensor.view(torch.float32) if tensor.dtype == torch.int32 else tensor)


def dense(weights: torch.Tensor, gradient: torch.Tensor, negates: bool) -> torch.Tensor:
    """In the weights' type or in the state's: narrowed, a gradient could overflow or vanish."""
    if gradient.layout != torch.strided:
        # Repeated indices are summed, which must not happen in 16 bits.
        gradient = (gradient if gradient.is_complex() else gradient.to(state_dtype(weights))).to_dense()
    gradient = as_real(gradient).resolve_neg()
    if gradient.dtype != weights.dtype:
        gradient = gradient.to(state_dtype(weights))
    return -gradient if negates else gradient


def is_finite(weights: torch.Tensor, gradient: torch.Tensor) -> bool:
    return bool(dense(weights, _sharding.local(gradient), negates=False).isfinite().all())


def _span(tensor: torch.Tensor) -> tuple[int, int]:
    """The addresses of a contiguous tensor. Any other is copied before a kernel sees it."""
    start = tensor.data_ptr()
    return start, start + (tensor.nbytes if start and tensor.is_contiguous() else 0)


def _overlap(one: tuple[int, int], other: tuple[int, int]) -> bool:
    return max(one[0], other[0]) < min(one[1], other[1])


def overlaps(tensor: torch.Tensor, others: Buffers) -> bool:
    span = _span(tensor)
    return any(each is not None and _overlap(span, _span(each)) for each in others)


def check_apart(tensors: Sequence[torch.Tensor]) -> None:
    if any(itertools.starmap(_overlap, itertools.combinations(map(_span, tensors), 2))):
        raise ValueError("the parameter and the buffers of its state must not share memory")


def is_plain(tensor: torch.Tensor) -> bool:
    """Contiguous and aligned, which weights that are mapped from a file need not be."""
    return tensor.layout == torch.strided and tensor.is_contiguous() and tensor.data_ptr() % tensor.element_size() == 0


def for_kernel(tensor: torch.Tensor) -> torch.Tensor:
    return tensor if is_plain(tensor) else tensor.clone(memory_format=torch.contiguous_format)


@functools.cache
def _composer(device: torch.device, piece_len: int) -> _native.Composer:
    return _native.Composer(Library(device), piece_len)


@dataclass
class Work:
    """One step of plain tensors: one of the two `run` methods, and then `finish`."""

    job: _native.Job
    weights: torch.Tensor
    gradient: torch.Tensor
    buffers: Buffers
    negates: bool
    #: Targets and their new values, once `job` has run.
    copies: list[tuple[torch.Tensor, torch.Tensor]] | None = None

    def for_kernel(self, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The weights and this gradient as plain memory, of which `finish` will copy the first back."""
        target = for_kernel(self.weights)
        gradient = for_kernel(dense(target, gradient, self.negates))
        self.copies = [] if target is self.weights else [(self.weights, target)]
        return target, gradient.clone() if overlaps(gradient, (target, *self.buffers)) else gradient

    def run_in_place(self, all_reduce: AllReduce) -> None:
        gradient, rows = self.gradient, None
        if gradient.is_sparse and not gradient.is_complex() and (gradient.dim(), gradient.sparse_dim()) == (2, 1):
            rows, gradient = capsule(for_kernel(gradient._indices())), gradient._values()
            check_memory("gradient", gradient)
        target, gradient = self.for_kernel(gradient)

        def sum_numbers(numbers: list[float]) -> list[float]:
            assert all_reduce is not None
            return all_reduce(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

        state = [buffer if buffer is None else capsule(buffer) for buffer in self.buffers]
        threads = torch.get_num_threads()
        _native.step_in_place(self.job, capsule(target), capsule(gradient), rows, state, threads, sum_numbers)

    def for_operators(self, ledger: torch.Tensor, bounds: Sequence[Bounds] | None) -> Given:
        """`bounds` are in the order of `Given`, or `None` to measure them now."""
        weights = for_kernel(self.weights) if self.is_in_pieces() else self.weights
        gradient = dense(weights, self.gradient, self.negates)
        if self.is_in_pieces() and overlaps(gradient, (weights, *self.buffers)):
            gradient = gradient.clone()
        tensors = [weights, gradient, *self.buffers, ledger]
        if bounds is None:
            (bounds,) = measure([tensors])
        elif self.negates and (of_gradient := bounds[1]):
            bounds = [bounds[0], (-of_gradient[1], -of_gradient[0]), *bounds[2:]]
        return self.job, tensors, bounds

    def is_in_pieces(self) -> bool:
        return self.weights.numel() > PIECE_LEN

    def accept(self, given: Given, values: Sequence[torch.Tensor | None]) -> None:
        pairs = zip([self.weights, None, *given[1][2:]], values, strict=True)
        self.copies = [(old, new) for old, new in pairs if old is not None and new is not None and new is not old]

    def run_in_operators(self, all_reduce: AllReduce, ledger: torch.Tensor, bounds: Sequence[Bounds] | None) -> None:
        given = self.for_operators(ledger, bounds)
        self.accept(given, _composer(self.weights.device, PIECE_LEN).step(given, all_reduce))

    def finish(self) -> Counters | None:
        """Writes what is left to write, which it can do twice. `None` if the step has not run."""
        if self.copies is None or (counted := self.job.counted) is None:
            return None
        for target, value in self.copies:
            target.copy_(value.reshape(target.shape))
        torch.autograd.graph.increment_version(self.weights)
        return Counters(*counted)


def run_muon_together(works: Sequence[Work], given: Sequence[Given]) -> None:
    """In place of each one's `run_in_operators`."""
    values = _composer(works[0].weights.device, PIECE_LEN).muon_together(given)
    for work, own, new in zip(works, given, values, strict=True):
        work.accept(own, new)
