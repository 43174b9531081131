"""A wrong argument raises `ValueError` with the cause, and changes nothing."""

import pytest
import torch
from torch.utils.dlpack import to_dlpack

import smallbatch
from smallbatch import _native
from support import assert_same, both_routes, give_gradients, make, parameters, run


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
        ("AdamW", dict(betas=(0.9, 0.95), tokens_per_step=8), r"does nothing .* `half_lives=\(None, n\)`"),
        ("Adafactor", dict(beta2_decay=-0.5, tokens_per_step=8), "does nothing .* `half_life=n`"),
        ("Adafactor", dict(state="q8"), "`state` must be 'wide'"),
        ("AdamW", dict(decay_form="careful"), "`decay_form` must be"),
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
def test_a_tensor_that_cannot_be_stepped_stops_the_whole_step(damage, cause, route):
    give_gradients(params := parameters(), 0)
    optimizer = make("AdamW", params, implementation=route)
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
    job = _native.Job(rule, _native.Shape([8], None), (0, [0.0, 0.0], 0.0, 0.0, 0.0, 0, 0), (None, 0, 0), 0.5, 1, 1.0)
    with pytest.raises(ValueError):
        _native.step_in_place(job, *map(to_dlpack, tensors(whole)), None, [None] * _native.MOST_SLOTS, 1, None)
    assert_same(whole, torch.ones(16))


def test_tokens_without_a_half_life_say_what_to_pass():
    give_gradients(params := parameters(), 0)
    with pytest.raises(ValueError, match=r"make the optimizer with `half_lives=\(None, n\)`"):
        smallbatch.AdamW(params).step(tokens=5)


@pytest.mark.parametrize(
    ("kind", "key"), [("AdamW", "half_life"), ("Adafactor", "half_lives"), ("SGD", "betas"), ("Lion", "axes")]
)
def test_a_group_has_no_key_of_another_rule(kind, key):
    with pytest.raises(ValueError, match=f"has no `{key}`"):
        make(kind, [{"params": parameters(), key: 1e6, "name": "a key of the user's own"}])


def test_a_half_life_that_is_put_into_adams_group_later():
    optimizer = make("AdamW", params := parameters())
    optimizer.param_groups[0]["half_life"] = 1e6
    with pytest.raises(ValueError, match="pass `half_lives="):
        run(optimizer, params, [0])


@pytest.mark.parametrize("loads", [False, True])
def test_rescaling_under_a_scheduler(loads):
    optimizer = make("AdamW", parameters())
    torch.optim.lr_scheduler.StepLR(optimizer, 5)
    if loads:
        optimizer.load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="before making it"):
        optimizer.rescale(512, 1)
    resumed = make("AdamW", parameters())
    resumed.load_state_dict(optimizer.state_dict())
    resumed.rescale(512, 1)
    assert resumed.param_groups[0]["initial_lr"] == resumed.param_groups[0]["lr"] < 0.01


@pytest.mark.parametrize(("kind", "decays"), [("SGD", dict(half_life=64)), ("AdamW", dict(half_lives=(64, 640)))])
def test_a_scheduler_that_cycles_momentum_beside_its_half_life(kind, decays):
    optimizer = getattr(smallbatch, kind)(params := parameters(), tokens_per_step=8, **decays)
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, 10)
    with pytest.raises(ValueError, match="cycle_momentum=False"):
        run(optimizer, params, [0])


def test_a_step_in_a_cuda_graph(monkeypatch):
    optimizer = make("AdamW", params := parameters())
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="CUDA graph"):
        run(optimizer, params, [0])
    assert_same(params, parameters())


def test_buffers_that_share_memory_stop_the_whole_step():
    run(optimizer := make("AdamW", params := parameters()), params, [0])
    before, state = params[0].detach().clone(), optimizer.state[params[1]]
    state["exp_avg"] = state["exp_avg_sq"]
    with pytest.raises(ValueError, match="must not share memory"):
        optimizer.step()
    assert_same(params[0], before)
