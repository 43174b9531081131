"""The fused kernels for CUDA, ROCm and XPU. Importing this imports Triton."""

from .first_use import is_sound
from .launch import Launch, Target, fastest, is_interpreted, variant_of

__all__ = ["Launch", "Target", "fastest", "is_interpreted", "is_sound", "variant_of"]
