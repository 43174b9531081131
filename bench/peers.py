"""One contender of `bench`, in PyTorch or Optax.

It warms up and prints a line. Then, for each line that it reads, it takes a turn and prints the median milliseconds.

Usage: peers.py THREADS {torch|optax}-{sgd|adam|adafactor|muon} | torch-sgd-unfused | torch-muon-f32 | torch-matmul
       peers.py THREADS torch-train WIDTH LAYERS HEAD_SIZE VOCABULARY CONTEXT
"""

import os
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional

Shape = tuple[int, int]
WIDTH, LAYERS, VOCABULARY = 384, 6, 50257
BLOCK: list[Shape] = [(3 * WIDTH, WIDTH), (WIDTH, WIDTH), (4 * WIDTH, WIDTH), (WIDTH, 4 * WIDTH)]
HIDDEN = BLOCK * LAYERS
EVERY = [(VOCABULARY, WIDTH)] * 2 + HIDDEN
MATMUL_SIDE = 1536
TURN_SECONDS = 0.25

Run = Callable[[], object]


def take_turn(run: Run) -> float:
    times: list[float] = []
    while sum(times) < TURN_SECONDS:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    # Idle OpenMP threads spin for a while, which would eat into the next contender's turn.
    time.sleep(TURN_SECONDS)
    return 1e3 * statistics.median(times)


def parameters(shapes: list[Shape]) -> list[torch.Tensor]:
    tensors = [torch.randn(shape, requires_grad=True) for shape in shapes]
    for tensor in tensors:
        tensor.grad = torch.randn_like(tensor)
    return tensors


def torch_step(name: str) -> Run:
    if name == "muon":
        return torch.optim.Muon(parameters(HIDDEN)).step
    if name == "adafactor":
        return torch.optim.Adafactor(parameters(EVERY)).step
    if name == "adam":
        return torch.optim.AdamW(parameters(EVERY), fused=True).step
    return torch.optim.SGD(parameters(EVERY), 1e-3, fused=name == "sgd").step


def torch_muon_in_f32() -> Run:
    """Muon from PyTorch's own operators, without the cast to bf16."""
    tensors = [(torch.randn(shape), torch.randn(shape), torch.zeros(shape)) for shape in HIDDEN]

    def step() -> None:
        for weights, gradient, momentum in tensors:
            is_tall = weights.shape[0] > weights.shape[1]
            momentum.lerp_(gradient, 0.05)
            x = (momentum.T if is_tall else momentum) / (momentum.norm() + 1e-8)
            for _ in range(5):
                gram = x @ x.T
                x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.7750, alpha=2.0315), x, beta=3.4445)
            weights.add_(x.T if is_tall else x, alpha=-1e-3)

    return step


def optax_step(name: str) -> Run:
    import jax  # Imported here, after the process has been held to its cores.
    import optax

    rules = {"sgd": optax.sgd, "adam": optax.adamw, "adafactor": optax.adafactor, "muon": optax.contrib.muon}
    rule = rules[name](1e-3)
    shapes = HIDDEN if name == "muon" else EVERY
    weights, gradients = ([jax.random.normal(jax.random.key(seed), shape) for shape in shapes] for seed in (0, 1))

    def update(weights: Any, state: Any, gradients: Any) -> tuple[Any, Any]:
        updates, state = rule.update(gradients, state, weights)
        return optax.apply_updates(weights, updates), state

    compiled, carried = jax.jit(update, donate_argnums=(0, 1)), [weights, rule.init(weights)]

    def step() -> None:
        carried[:] = jax.block_until_ready(compiled(*carried, gradients))

    return step


def norm(x: torch.Tensor) -> torch.Tensor:
    return functional.rms_norm(x, x.shape[-1:], eps=1e-6)


class Gpt(torch.nn.Module):
    """The model that demo-gpt trains."""

    def __init__(self, width: int, layers: int, head_size: int, vocabulary: int, context: int) -> None:
        super().__init__()

        def uniform(rows: int, columns: int, fans: int) -> torch.nn.Parameter:
            return torch.nn.Parameter((torch.rand(rows, columns) * 2 - 1) * (6 / fans) ** 0.5)

        attention_fans = width // head_size * (width + head_size)
        block = [
            (3 * width, width, 3 * attention_fans),
            (width, width, attention_fans),
            (4 * width, width, 5 * width),
            (width, 4 * width, 5 * width),
        ]
        self.head_size = head_size
        self.embed_in = torch.nn.Parameter(torch.randn(vocabulary, width) / width**0.5)
        self.embed_out = torch.nn.Parameter(torch.randn(vocabulary, width) / width**0.5)
        self.hidden = torch.nn.ParameterList(uniform(*sizes) for sizes in block * layers)
        angles = torch.arange(context)[:, None] / 10000 ** (torch.arange(head_size // 2) * 2 / head_size)
        self.cosines, self.sines = angles.cos(), angles.sin()

    def rotate(self, x: torch.Tensor) -> torch.Tensor:
        low, high = x.chunk(2, -1)
        return torch.cat([low * self.cosines - high * self.sines, high * self.cosines + low * self.sines], -1)

    def forward(self, tokens: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        stream = functional.embedding(tokens, self.embed_in)
        batch, context, width = stream.shape
        for first in range(0, len(self.hidden), 4):
            qkv, out, up, down = (self.hidden[first + offset] for offset in range(4))
            heads = functional.linear(norm(stream), qkv).view(batch, context, 3, -1, self.head_size)
            q, k, v = heads.permute(2, 0, 3, 1, 4)
            q, k = self.rotate(norm(q)), self.rotate(norm(k))
            mixed = functional.scaled_dot_product_attention(q, k, v, is_causal=True)
            stream = stream + functional.linear(mixed.transpose(1, 2).reshape(batch, context, width), out)
            activated = functional.gelu(functional.linear(norm(stream), up), approximate="tanh")
            stream = stream + functional.linear(activated, down)
        logits = functional.linear(norm(stream), self.embed_out)
        return functional.cross_entropy(logits.flatten(0, 1), targets.flatten())


def torch_train(width: int, layers: int, head_size: int, vocabulary: int, context: int) -> Run:
    model = Gpt(width, layers, head_size, vocabulary, context)
    optimizer, forward = torch.optim.AdamW(model.parameters(), fused=True), torch.compile(model)
    tokens = torch.randint(vocabulary, (1, context + 1))

    def step() -> None:
        forward(tokens[:, :-1], tokens[:, 1:]).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def contender(name: str, sizes: list[int]) -> Run:
    if name == "torch-train":
        return torch_train(*sizes)
    if name == "torch-muon-f32":
        return torch_muon_in_f32()
    if name == "torch-matmul":
        square = torch.randn(MATMUL_SIDE, MATMUL_SIDE)
        return lambda: square @ square
    library, optimizer = name.split("-", 1)
    return torch_step(optimizer) if library == "torch" else optax_step(optimizer)


def main(threads: int, name: str, sizes: list[int]) -> None:
    torch.set_num_threads(threads)
    if sys.platform == "linux":
        # XLA has no setting for its threads, and takes every core that it may run on.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    run = contender(name, sizes)
    run()
    print("ready", flush=True)
    for _ in sys.stdin:
        print(take_turn(run), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], [int(size) for size in sys.argv[3:]])
