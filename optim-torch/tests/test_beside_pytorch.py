"""An argument with PyTorch's name has PyTorch's meaning. The settings are those that its own tests try."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

import smallbatch
from support import KINDS, assert_close, both_routes, give_gradients, parameters, run

SETTINGS = [
    *(
        (kind, arguments)
        for kind in ("Adam", "AdamW")
        for arguments in (
            {},
            dict(lr=torch.tensor(0.01, dtype=torch.float64)),
            dict(weight_decay=0.1, maximize=True),
            dict(betas=(0.0, 0.5), eps=1e-3),
            dict(foreach=True),
        )
    ),
    pytest.param(
        "Adam",
        dict(weight_decay=0.1, decoupled_weight_decay=True),
        marks=pytest.mark.skipif(torch.__version__ < "2.7", reason="this PyTorch's Adam lacks the argument"),
    ),
    ("SGD", {}),
    ("SGD", dict(weight_decay=0.5, maximize=True)),
    ("SGD", dict(momentum=0.9)),
    ("SGD", dict(momentum=0.9, dampening=0.5, weight_decay=0.1)),
    ("SGD", dict(momentum=0.9, nesterov=True, weight_decay=0.1)),
    ("Adafactor", {}),
    ("Adafactor", dict(weight_decay=0.1, maximize=True)),
    ("Adafactor", dict(beta2_decay=-1.0)),
    ("Adafactor", dict(lr=0.9, weight_decay=0.1)),
]
SHAPES = [(), (7,), (5, 7), (3, 4, 5), (2, 3, 2, 2)]
EXACT_KINDS = [kind for kind in KINDS if kind not in ("Muon", "Lion")]


def both(kind, arguments, *shapes, dtype=torch.float64, **ours):
    """Our optimizer and PyTorch's, each with its parameters."""
    for module, own in ((smallbatch, ours), (torch.optim, {})):
        params = parameters(*shapes, dtype=dtype)
        yield getattr(module, kind)(params, **arguments, **own), params


@both_routes
@pytest.mark.parametrize(("kind", "arguments"), SETTINGS, ids=str)
def test_the_same_arguments_give_the_same_weights(kind, arguments, route):
    assert_close(*(run(*each, range(6)) for each in both(kind, arguments, *SHAPES, implementation=route)))


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this PyTorch has no Muon")
@both_routes
@pytest.mark.parametrize("arguments", [{}, dict(nesterov=False, momentum=0.5), dict(adjust_lr_fn="match_rms_adamw")])
def test_muon_is_within_the_precision_of_pytorchs_bf16(arguments, route):
    pairs = both("Muon", arguments, (8, 32), (32, 8), dtype=torch.float32, implementation=route)
    ours, theirs = (run(*each, range(3)) for each in pairs)
    for start, found, expected in zip(parameters((8, 32), (32, 8), dtype=torch.float32), ours, theirs, strict=True):
        assert (found - expected).norm() < 0.03 * (expected - start).norm()


@both_routes
@pytest.mark.parametrize("kind", ["Adam", "SGD"])
def test_complex_parameters(kind, route):
    assert_close(*(run(*each, range(4)) for each in both(kind, KINDS[kind], dtype=torch.cdouble, implementation=route)))


@pytest.mark.parametrize("kind", EXACT_KINDS)
def test_groups_are_edited_and_added_in_mid_run(kind):
    results = []
    for optimizer, params in both(kind, KINDS[kind]):
        run(optimizer, params, range(2))
        optimizer.param_groups[0].update(lr=0.05, weight_decay=0.3)
        params += parameters((4, 6))
        optimizer.add_param_group({"params": params[-1], "lr": 0.002})
        run(optimizer, params, range(2, 5))
        give_gradients(params, 5)
        params[0].grad = None
        optimizer.step()
        results.append(run(optimizer, params, [6]))
    assert_close(*results)


@pytest.mark.parametrize(
    ("kind", "scheduler", "arguments"),
    [
        ("AdamW", "CosineAnnealingLR", dict(T_max=5)),
        ("Adafactor", "LambdaLR", dict(lr_lambda=lambda step: step / 10)),
        ("SGD", "OneCycleLR", dict(max_lr=0.1, total_steps=8)),
        ("SGD", "CyclicLR", dict(base_lr=0.01, max_lr=0.1, step_size_up=2)),
    ],
)
def test_schedulers(kind, scheduler, arguments):
    results = []
    for optimizer, params in both(kind, KINDS[kind]):
        schedule = getattr(torch.optim.lr_scheduler, scheduler)(optimizer, **arguments)
        for step in range(7):
            run(optimizer, params, [step])
            schedule.step()
        results.append(params)
    assert_close(*results)


@pytest.mark.parametrize("kind", EXACT_KINDS)
def test_a_run_goes_on_from_pytorchs_state(kind):
    (optimizer, _), (theirs, params) = both(kind, KINDS[kind])
    run(theirs, params, range(3))
    optimizer = type(optimizer)(taken := [parameter.detach().clone() for parameter in params])
    optimizer.load_state_dict(theirs.state_dict())
    assert_close(run(optimizer, taken, range(3, 6)), run(theirs, params, range(3, 6)))


def pytorchs_own_configurations():
    from torch.testing._internal.common_optimizers import optim_db

    for info in optim_db:
        if hasattr(smallbatch, kind := info.optim_cls.__name__):
            yield from (
                pytest.param(kind, each.kwargs, id=f"{kind}-{each.desc}") for each in info.optim_inputs_func("cpu")
            )


@both_routes
@pytest.mark.parametrize(("kind", "arguments"), list(pytorchs_own_configurations()))
def test_a_configuration_of_pytorchs_own_tests(kind, arguments, route):
    shapes = [(8, 32), (32, 8)] if kind == "Muon" else SHAPES
    ours, theirs = (run(*each, range(4)) for each in both(kind, arguments, *shapes, implementation=route))
    if kind == "Muon":
        for start, found, expected in zip(parameters(*shapes), ours, theirs, strict=True):
            assert (found - expected).norm() < 0.03 * (expected - start).norm()
    else:
        # With a tensor as an argument, PyTorch computes its scalars in that tensor's f32.
        has_f32 = any(torch.is_tensor(each) for each in tree_leaves(arguments))
        assert_close(ours, theirs, 1e-6 if has_f32 else 1e-12)
