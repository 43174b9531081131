import os

# Triton then runs its kernels on CPU tensors, in NumPy. It reads this when PyTorch first imports it.
os.environ["TRITON_INTERPRET"] = "1"
