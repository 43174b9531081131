"""A wrong argument raises `ValueError` with the cause, and changes nothing."""

import pytest
import torch
from torch.utils.dlpack import to_dlpack

import smallbatch
from smallbatch import _native
from support import assert_same, both_routes, give_gradients, make, parameters


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        ("AdamW", dict(lr=-1), "`lr` must be"),
        ("AdamW", dict(lr=float("nan")), "`lr` must be"),
        ("AdamW", dict(lr="0.1"), "`lr` must be"),
        ("AdamW", dict(lr=torch.ones(2)), "`lr` must be"),
        ("AdamW", dict(betas=(1.0, 0.9)), r"`betas\[0\]` must be below 1"),
        ("AdamW", dict(betas=0.9), "`betas` must be a pair"),
        ("AdamW", dict(betas=(0.9, 0.95), half_lives=(None, 1e6)), "exactly one of"),
        ("AdamW", dict(eps=-1), "`eps` must be"),
        ("AdamW", dict(capturable=True), "`capturable` must be False"),
        ("AdamW", dict(state="q4"), "`state` must be 'wide' or 'q8'"),
        ("AdamW", dict(seed=-1), "`seed` must be"),
        ("AdamW", dict(tokens_per_step=0), "`tokens_per_step` must be"),
        ("AdamW", dict(tokens_per_step=2.5), "`tokens_per_step` must be a whole number"),
        ("AdamW", dict(beta2=0.9), "has no argument `beta2`"),
        ("Adam", dict(weight_decay=-0.1), "`weight_decay` must be"),
        ("SGD", dict(momentum=0, nesterov=True), "`nesterov` needs a `momentum`"),
        ("SGD", dict(dampening=0.1, nesterov=True), "`dampening` of 0"),
        ("Adafactor", dict(beta2_decay=0.8), "`beta2_decay` must be"),
        ("Adafactor", dict(d=0.5), "`d` must be"),
        ("Muon", dict(ns_steps=100), "Newton"),
        ("Muon", dict(ns_coefficients=(1.0, 2.0)), "must be three numbers"),
        ("Muon", dict(adjust_lr_fn="other"), "`adjust_lr_fn` must be"),
    ],
)
def test_a_wrong_argument(kind, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        make(kind, parameters(), **arguments)


def test_muon_refuses_a_vector():
    optimizer = make("Muon", parameters())
    with pytest.raises(ValueError, match="give vectors to AdamW"):
        optimizer.add_param_group({"params": parameters((5,))})
    assert len(optimizer.param_groups) == 1


def test_muon_refuses_three_axes_until_it_is_told_what_they_are():
    with pytest.raises(ValueError, match='`axes="convolution"` or `axes="stack"`'):
        make("Muon", parameters((8, 12, 6)))


def test_a_half_life_without_tokens_says_what_to_pass():
    give_gradients(params := parameters(), 0)
    with pytest.raises(ValueError, match=r"`tokens_per_step=n`, or call `step\(tokens=n\)`"):
        smallbatch.Adafactor(params, half_life=1e6).step()


def expand(parameter):
    parameter.data = parameter.data[:1].expand(parameter.shape)


@both_routes
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda last: last.untyped_storage().resize_(8), "parameter's storage is smaller"),
        (lambda last: last.grad.untyped_storage().resize_(0), "gradient's storage is smaller"),
        (lambda last: setattr(last, "data", torch.zeros(3, dtype=last.dtype)), "but the parameter is"),
        (expand, "expanded view"),
    ],
)
def test_a_tensor_that_cannot_be_stepped_stops_the_whole_step(damage, cause, forced):
    give_gradients(params := parameters(), 0)
    optimizer = make("AdamW", params, force_operators=forced)
    damage(params[-1])
    with pytest.raises(ValueError, match=f"parameter 1 of shape .*{cause}"):
        optimizer.step()
    assert_same(params[0], parameters()[0])
    assert not optimizer.state


@pytest.mark.parametrize("row", [5, -1, 2**32])
def test_a_sparse_row_outside_the_tensor(row):
    give_gradients(params := parameters((3, 3), (5, 7)), 0)
    params[1].grad = torch.sparse_coo_tensor([[row]], torch.ones(1, 7).double(), (5, 7), check_invariants=False)
    with pytest.raises(ValueError, match="index outside"):
        make("SGD", params).step()
    assert_same(params, parameters((3, 3), (5, 7)))


@pytest.mark.parametrize(
    "tensors",
    [
        lambda whole: (whole[:8], whole[4:12]),
        lambda whole: (whole[:7], whole[8:]),
        lambda whole: (whole[::2], torch.ones(8)),
        lambda whole: (whole[:8], torch.ones(8, dtype=torch.int64)),
    ],
    ids=["overlapping", "short", "strided", "integers"],
)
def test_the_native_module_checks_for_itself(tensors):
    rule, whole = _native.Rule.sgd(_native.Decay.rate(0.0), False), torch.ones(16)
    job = _native.Job(rule, _native.Shape([8], None), (0, [0.0, 0.0], 0.0, 0.0, 0.0, 0, 0), None, 0.5, 1, 1.0)
    with pytest.raises(ValueError):
        _native.step_in_place(job, *map(to_dlpack, tensors(whole)), None, [None] * _native.MOST_SLOTS, 1)
    assert_same(whole, torch.ones(16))
