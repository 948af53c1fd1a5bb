"""What would make the host wait for a GPU, or break the capture of a CUDA graph, counted under a dispatch mode."""

import geoopt
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from zoo import KERNELS, PLANAR, PRODUCTS, SPHERE, Case, over

import bezier_torch as bt
from bezier_torch._solvers.levenberg_marquardt import LevenbergMarquardt

UPLOADS = {"lift_fresh", "lift_fresh_copy"}
READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_consecutive", "bincount"}
READS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_matrix_exp", "repeat_interleave"}
CASES = [*KERNELS, *PRODUCTS, Case("kendall200", bt.Kendall(), (200, 3)), Case("spd5", bt.SPD(), (5, 5))]
LAYOUTS = [{"degrees": (3, 4, 3), "knots": [0, 1, 2.5, 3]}, {"degrees": (5, 5), "continuity": 2, "closed": True}]


class Count(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.stalls = [], []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name, result = function.overloadpacket.__name__, function(*arguments, **(options or {}))
        is_masked = name.startswith("index") and isinstance(arguments[1], list)
        is_masked = is_masked and any(each is not None and each.dtype == torch.bool for each in arguments[1])
        is_moved = name in ("_to_copy", "copy_") and result.device != arguments[name == "copy_"].device
        self.names.append(name)
        self.stalls += [name] * (name in UPLOADS | READS or is_masked or is_moved)
        return result


def second_call(function):
    function()
    with Count() as count:
        function()
    return count


@pytest.mark.parametrize(
    "stall",
    [lambda x: x.sum().item(), lambda x: x[x > 0], lambda x: x + x.new_tensor([1.0]), lambda x: x.to("meta")],
    ids=["item", "mask", "upload", "move"],
)
def test_the_count_sees_stalls(stall):
    x = torch.ones(3)
    assert second_call(lambda: stall(x)).stalls


@over(CASES)
@pytest.mark.parametrize("options", LAYOUTS, ids=["knots", "twice"])
@pytest.mark.parametrize("is_meta", [False, True], ids=["here", "meta"])
def test_a_training_step_neither_uploads_nor_reads(case, options, is_meta, device):
    """On the meta device any table that stayed on the CPU shows, as does `tolist`."""
    where = {"device": "meta" if is_meta else device, "dtype": torch.float32}
    spline, t, features = case.spline(batch=(4,), **options), 2 * torch.rand(4, 9), torch.randn(4, 5).to(**where)
    y, t = spline(t).to(**where), t.to(**where)
    free = bt.nn.LearnableSpline(spline).to(**where)
    head = bt.nn.SplineHead(5, case.manifold, case.shape, **options).to(**where)
    optimizer = geoopt.optim.RiemannianAdam([*free.parameters(), *head.parameters()])

    def continued():
        is_adaptive = case.name == "kendall200"  # Its transport, outside the kernels, chooses a number of steps.
        return [] if spline.closed or is_adaptive else [head.spline(features, (y[:, 0], torch.zeros_like(y[:, 0])))]

    def step():
        optimizer.zero_grad()
        for own in (free.spline, head.spline(features), *continued()):
            (own.dist2(t, y).mean() + case.manifold.dist2(own(t), y).mean()).backward()
        optimizer.step()

    count = second_call(step)
    assert "spline_pullback" in count.names
    assert count.stalls == []


@over(KERNELS + PRODUCTS)
def test_a_spline_call_is_at_most_four_operators(case):
    spline = case.spline((3, 4, 3), 4, knots=torch.tensor([0, 1, 2.5, 3]))
    t, index, y = 3 * torch.rand(9), torch.randint(4, (9,)), case.point(4, 9)
    calls = [spline, spline.derivatives, lambda t: spline(t, index=index), lambda _: spline(0.5)]
    for call in [*calls, lambda t: spline.dist2(t, y)]:
        count = second_call(lambda call=call: call(t))
        assert 1 <= len(count.names) <= 4
        assert count.stalls == []


@pytest.mark.parametrize(("case", "looks"), [(SPHERE, 1), (PLANAR, 2)], ids=["kernel", "torch"])
def test_a_fit_looks_at_its_flags_once_a_round(case, looks, monkeypatch):
    """The torch solver takes one more look, to choose its kind of step. On the CPU the flags are otherwise NumPy's."""
    monkeypatch.setattr(LevenbergMarquardt, "numpy_devices", ())
    lists, tolist = [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda self: lists.append(0) or tolist(self))
    t = torch.rand(40)
    y = case.move(case.spline(3, step=0.5)(t), 0.2).expand(30, *[-1] * (len(case.shape) + 1))
    run, seen = LevenbergMarquardt.run, {}

    def counted(self, tolerance, iterations, *arguments, **options):
        if rounds in seen:
            return run(self, tolerance, iterations, *arguments, **options)
        before = len(lists)
        with Count() as count:
            run(self, 0.0, rounds, *arguments, **options)
        assert int(self.outcome.iterations.max()) == rounds
        seen[rounds] = len(count.stalls) + len(lists) - before
        return run(self, tolerance, iterations, *arguments, **options)

    monkeypatch.setattr(LevenbergMarquardt, "run", counted)
    for rounds in (2, 5):  # noqa: B007  `counted` reads it.
        assert bt.fit(case.manifold, t, y, 3).converged.all()
    assert seen[5] - seen[2] == 3 * looks
