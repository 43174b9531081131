"""What the native rules ask of PyTorch beyond a tensor's own methods."""

import torch

# In the order of the native module's formats.
DTYPES = (torch.float64, torch.float32, torch.bfloat16, torch.float16)
#: Unlike `sum`, a norm may add one term after another, and so lose digits over a long axis.
_LONGEST_NORM = 1 << 12


class Library:
    def __init__(self, device: torch.device) -> None:
        self.device = device

    def describe(self, tensor: torch.Tensor) -> tuple[int, int]:
        return tensor.numel(), DTYPES.index(tensor.dtype)

    def zeros(self, sizes: list[int], code: int) -> torch.Tensor:
        return torch.zeros(sizes, dtype=DTYPES[code], device=self.device)

    def cast(self, tensor: torch.Tensor, code: int) -> torch.Tensor:
        return tensor.to(DTYPES[code])

    def where(self, condition: torch.Tensor, then: torch.Tensor | float, otherwise: torch.Tensor) -> torch.Tensor:
        return torch.where(condition, then, otherwise)

    def matmul(self, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        # With `out`, autocast leaves the types alone.
        return torch.bmm(left, right, out=left.new_empty((*left.shape[:2], right.shape[2])))

    def add_scaled(self, tensor: torch.Tensor, other: torch.Tensor, factor: float) -> torch.Tensor:
        return torch.add(tensor, other, alpha=factor)

    def add_quotient(
        self, tensor: torch.Tensor, top: torch.Tensor, bottom: torch.Tensor, factor: float
    ) -> torch.Tensor:
        return torch.addcdiv(tensor, top, bottom, value=factor)

    def sum_of_squares(self, tensor: torch.Tensor, axis: int) -> torch.Tensor:
        if tensor.shape[axis] <= _LONGEST_NORM:
            return torch.square(torch.linalg.vector_norm(tensor, dim=axis, keepdim=True))
        return tensor.square().sum(axis, keepdim=True)

    def round_to_bf16(self, tensor: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        bits = (noise.view(torch.int32) & 0xFFFF).add_(tensor.view(torch.int32))
        # Little-endian, so the top halves are the odd ones.
        return bits.flatten().view(torch.bfloat16)[1::2].view(bits.shape)

    def assign_part(self, target: torch.Tensor, start: int, value: torch.Tensor) -> None:
        target.view(-1)[start : start + value.numel()].copy_(value.flatten())

    def concatenate(self, parts: list[torch.Tensor]) -> torch.Tensor:
        return torch.cat(parts, 2)

    def upload(self, values: list[float], code: int) -> torch.Tensor:
        return torch.tensor(values, dtype=DTYPES[code], device="cpu").to(self.device).view(1, 1, -1)
