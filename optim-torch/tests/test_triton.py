"""The Triton kernels, in its interpreter beside the CPU's, and compiled for real chips."""

import collections
import os
import signal
import subprocess
import sys
import traceback
from pathlib import Path

import pytest
import torch

import smallbatch
from smallbatch import _routes, _vectors, check
from support import HAS_TRITON, assert_close, assert_same, give_gradients, make, parameters, random, run

pytestmark = [
    pytest.mark.skipif(not HAS_TRITON, reason="no Triton"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

#: More than one block and one tile, an odd length, a stack, a vector and a scalar.
SHAPES = [(9, 264), (259, 3), (2, 3, 8), (301,), ()]
ELEMENTWISE = [
    ("AdamW", dict(half_lives=(None, 1e7))),
    ("AdamW", dict(betas=(0.0, 0.3), amsgrad=True, decay_form="cautious", weight_decay=0.5, maximize=True)),
    ("Adam", dict(stochastic_rounding=False)),
    ("SGD", dict(dampening=0.5)),
    ("SGD", dict(momentum=0.0, weight_decay=0.0)),
    ("Lion", {}),
]
ADAFACTORS = [
    dict(half_life=1e3),
    dict(half_life=1e3, min_dim_to_factor=128, scale_by_weights=False, decay_form="coupled"),
    dict(d=1.5, lr=0.9, axes="convolution", decay_form="cautious"),
]
every_type = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)


def on_both(kind, arguments, dtype, train, shapes=SHAPES):
    """The weights and the state under Triton, and under the CPU's kernels."""
    for implementation in ("triton", "native"):
        optimizer = make(kind, params := parameters(*shapes, dtype=dtype), implementation=implementation, **arguments)
        train(optimizer, params)
        states = [optimizer.state[each] for each in params]
        buffers = [
            each for state in states for each in state.values() if torch.is_tensor(each) and each.is_floating_point()
        ]
        yield [each.detach() for each in params], buffers, optimizer.skipped_steps()


def three_steps(optimizer, params):
    for step in range(3):
        optimizer.count_tokens(5 + step)
        run(optimizer, params, [step])


def assert_alike(found, expected):
    """Within the last digits of f32, which may tip the rounding of a few 16-bit weights."""
    for one, other in zip(found[0], expected[0], strict=True):
        is_off = ~torch.isclose(one.double(), other.double(), rtol=2e-5, atol=2e-6, equal_nan=True)
        assert is_off.sum() <= (0 if one.dtype == torch.float32 else 1 + one.numel() // 500)
    torch.testing.assert_close(found[1], expected[1], rtol=1e-4, atol=0)
    assert found[2] == expected[2]


@pytest.mark.parametrize("case", _vectors.cases(), ids=lambda case: case["optimizer"]["kind"])
def test_a_trajectory(case):
    assert _vectors.error_on(case, torch.float32, "cpu", "triton") <= 5e-6


@every_type
@pytest.mark.parametrize(("kind", "arguments"), ELEMENTWISE, ids=str)
def test_an_elementwise_rule_gives_the_cpus_bits(kind, arguments, dtype):
    assert_same(*on_both(kind, arguments, dtype, three_steps))


@every_type
@pytest.mark.parametrize("arguments", ADAFACTORS, ids=str)
def test_adafactor_follows_the_cpu(arguments, dtype):
    assert_alike(*on_both("Adafactor", arguments, dtype, three_steps))


@pytest.mark.parametrize("kind", ["AdamW", "Adafactor"])
@pytest.mark.parametrize(
    ("weight_size", "gradient_size"), [(1, 1e-25), (1, 1e-40), (1, 1e25), (1, 1e38), (1e30, 1), (0, 1), (1e-6, 0)]
)
def test_the_edges_of_f32(kind, weight_size, gradient_size):
    def train(optimizer, params):
        for each in params:
            each.detach().mul_(weight_size)
        for step in range(3):
            give_gradients(params, step)
            for each in params:
                each.grad.tanh_().mul_(gradient_size if step != 1 else 1.0)
            optimizer.step()

    found, expected = on_both(kind, dict(tokens_per_step=8), torch.float32, train, [(5, 8), (7,)])
    unit = max(weight_size, 1)
    assert_alike(*(([each / unit for each in weights], *rest) for weights, *rest in (found, expected)))


def test_f16_is_rounded_as_on_the_cpu_at_both_ends_of_its_range():
    def train(optimizer, params):
        sizes = torch.logspace(-8, 4.8, 400)
        params[0].detach().copy_(sizes * params[0].sign())
        params[0].grad = (sizes * random(400, 1).tanh()).half()
        optimizer.step()

    assert_same(*on_both("SGD", dict(lr=0.7, momentum=0.0), torch.float16, train, [(400,)]))


@pytest.mark.parametrize("kind", ["AdamW", "Adafactor"])
def test_nan_is_skipped_and_counted_as_on_the_cpu(kind):
    def train(optimizer, params):
        for step, bad in enumerate([torch.nan, 1.0, torch.inf, -torch.inf, 1.0]):
            give_gradients(params, step)
            for each in params:
                each.grad.view(-1)[3] = bad
            optimizer.step()

    found, expected = on_both(kind, dict(tokens_per_step=8), torch.float32, train, [(5, 8), (7,)])
    assert_alike(found, expected)
    assert found[2] == 3


def test_a_diverged_run_is_refused():
    optimizer = make("SGD", params := parameters((8,), dtype=torch.float32), implementation="triton")
    params[0].grad = torch.full_like(params[0], torch.nan)
    with pytest.raises(ValueError, match="diverged"):
        for _ in range(200):
            optimizer.step()
    run(optimizer, params, [0])
    assert optimizer.skipped_steps() >= 100


def with_new_weights(_, params):
    params[0].data = 2 * params[0].data


def with_zeroed_state(optimizer, params):
    for key in ("step", "exp_avg", "exp_avg_sq"):
        optimizer.state[params[0]][key].zero_()


def with_an_odd_gradient(_, params):
    params[0].grad = torch.cat([torch.ones(1), params[0].grad.flatten()])[1:].view(params[0].shape)


CHANGES = {
    "weights": with_new_weights,
    "transposed": lambda _, params: setattr(params[0], "data", params[0].data.as_strided((5, 8), (1, 5))),
    "zeroed": with_zeroed_state,
    "odd address": with_an_odd_gradient,
    "strided": lambda _, params: setattr(params[0], "grad", params[0].grad.mT.contiguous().mT),
    "sparse": lambda _, params: setattr(params[0], "grad", params[0].grad.to_sparse()),
    "no gradient": lambda _, params: setattr(params[0], "grad", None),
    "buffer": lambda optimizer, params: optimizer.state[params[0]].update(exp_avg=torch.ones(5, 8)),
    "cleared": lambda optimizer, _: optimizer.state.clear(),
    "loaded": lambda optimizer, _: optimizer.load_state_dict(optimizer.state_dict()),
    "order": lambda optimizer, _: optimizer.param_groups[0]["params"].reverse(),
    "no momentum": lambda optimizer, _: optimizer.param_groups[0].update(betas=(0.0, 0.9)),
    "options": lambda optimizer, _: optimizer.param_groups[0].update(amsgrad=True, seed=3, lr=0.5),
    "route": lambda optimizer, _: optimizer.param_groups[0].update(implementation="native"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_steps_is_noticed(change):
    def train(optimizer, params):
        give_gradients(run(optimizer, params, range(2)), 2)
        CHANGES[change](optimizer, params)
        optimizer.step()
        run(optimizer, params, [3])

    assert_same(*on_both("AdamW", {}, torch.float32, train, [(5, 8), (8,)]))


@pytest.fixture
def launches(monkeypatch):
    """Counts them by kernel, and runs none but those of a first use."""
    from triton.runtime.interpreter import InterpretedFunction

    counts, launch = collections.Counter(), InterpretedFunction.run

    def counted(kernel, *arguments, **keywords):
        if any(frame.filename.endswith("first_use.py") for frame in traceback.extract_stack()):
            return launch(kernel, *arguments, **keywords)
        counts[kernel.__name__] += 1
        counts["scratch"] = max(counts["scratch"], sum(each.nbytes for each in arguments if torch.is_tensor(each)))

    monkeypatch.setattr(InterpretedFunction, "run", counted)
    return counts


@pytest.mark.parametrize(("kind", "whole", "fused"), [("AdamW", 1, 272), ("Adafactor", 6, 4 * 211 + 2 * 61)])
def test_the_launches_and_temporaries_of_smollm2(launches, kind, whole, fused):
    params = [torch.empty(sizes, dtype=torch.bfloat16, requires_grad=True) for sizes in check.smollm2_shapes()]
    groups = [{"params": [each for each in params if each.dim() == axes], "weight_decay": axes - 1} for axes in (1, 2)]
    optimizer = make(kind, groups, implementation="triton", tokens_per_step=512)
    for each in params:
        each.grad = torch.empty_like(each)
    for _ in range(2):
        optimizer.step()
        assert launches.pop("scratch") < 0.02 * sum(each.nbytes for each in params)
        assert launches.total() == whole
        launches.clear()
    gradients = [each.grad for each in params]
    optimizer.zero_grad()
    optimizer.fuse_into_backward()
    torch.autograd.backward(params, gradients)
    assert launches.total() - launches["scratch"] == fused


@pytest.mark.parametrize(
    ("kind", "arguments", "most"),
    [("AdamW", {}, 1.02 * 22), ("Adafactor", {}, 12.24), ("Adafactor", dict(scale_by_weights=False), 10.24)],
)
def test_the_bytes_moved(monkeypatch, kind, arguments, most):
    from triton.runtime.interpreter import interpreter_builder as builder

    params = parameters((256, 512), dtype=torch.bfloat16)
    optimizer = make(kind, params, implementation="triton", **arguments)
    run(optimizer, params, [0])
    moved = []

    def counting(name, place_of_mask):
        access = getattr(builder, name)

        def counted(*arguments):
            mask = arguments[place_of_mask].data
            moved.append(int(mask.sum()) * arguments[0].get_element_ty().primitive_bitwidth // 8 * (mask.size > 1))
            return access(*arguments)

        monkeypatch.setattr(builder, name, counted)

    counting("create_masked_load", 1)
    counting("create_masked_store", 2)
    run(optimizer, params, [1])
    assert 10 < sum(moved) / params[0].numel() <= most


@pytest.mark.parametrize("kind", ["AdamW", "Adafactor"])
def test_a_fused_step_is_the_same_step(kind):
    plain, fused = (parameters((5, 8), (7,), dtype=torch.bfloat16) for _ in range(2))
    reference, optimizer = (make(kind, params, implementation="triton") for params in (plain, fused))
    optimizer.fuse_into_backward()
    for step in range(3):
        torch.autograd.backward(fused, [each.grad.clone() for each in run(reference, plain, [step])])
    assert_same(fused, plain)


def test_ctrl_c_waits_for_the_end_of_a_step(monkeypatch):
    optimizer = make("AdamW", params := parameters((5, 8), dtype=torch.float32), implementation="triton")
    launch, expected = _routes.triton().Launch, parameters((5, 8), dtype=torch.float32)
    run(optimizer, params, [0])
    monkeypatch.setattr(launch, "run", lambda *given, run=launch.run: (run(*given), signal.raise_signal(signal.SIGINT)))
    # A job in the background starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        run(optimizer, params, [1])
    signal.signal(signal.SIGINT, handler)
    monkeypatch.undo()
    assert_same(run(optimizer, params, [2]), run(make("AdamW", expected), expected, range(3)))


@pytest.mark.parametrize(("broken", "cause"), [(lambda *_: None, "differ from the CPU's"), (None, "does not run")])
def test_a_faulty_kernel_warns_and_falls_back(monkeypatch, broken, cause):
    monkeypatch.setattr(_routes.triton().Launch, "run", broken)
    monkeypatch.setattr(_routes.triton().first_use, "_VERDICTS", {})
    with pytest.warns(RuntimeWarning, match=cause) as warned:
        found, expected = on_both("AdamW", {}, torch.float32, three_steps, [(5, 8)])
    assert_close(found, expected, 1e-6)
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("weight", "arguments", "cause"),
    [
        (torch.ones(32, dtype=torch.float64), dict(implementation="triton"), "f32, bf16 and f16"),
        (torch.ones(32, device="meta"), dict(implementation="triton"), "TRITON_INTERPRET"),
        (torch.ones(32, device="meta"), dict(implementation="native"), "on the CPU"),
        (torch.ones(4, 32), dict(implementation="triton", state="q8"), "q8"),
    ],
)
def test_an_implementation_that_does_not_fit(weight, arguments, cause):
    weight.grad = torch.ones_like(weight)
    with pytest.raises(ValueError, match=cause):
        smallbatch.AdamW([weight], **arguments).step()


def without_the_interpreter(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True)


def test_the_kernels_compile_for_real_chips():
    compiled = without_the_interpreter(Path(__file__).with_name("compile_kernels.py"))
    assert compiled.returncode == 0, compiled.stdout + compiled.stderr


def test_the_check_runs_the_vectors_and_times_each_optimizer():
    checked = without_the_interpreter("-m", "smallbatch.check", "--layers", "1")
    assert checked.returncode == 0 and "Adafactor" in checked.stdout, checked.stdout + checked.stderr
