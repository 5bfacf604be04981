import copy
import warnings

import mpmath as mp
import pytest
import torch
import torch.nn.functional as F
from support import finish, start
from torch import nn

from detr import BoxLoss
from gal_det import GAL
from gal_det.adapters.row_losses import CrossEntropy, SquaredError
from gal_det.gal import precision

CE = nn.CrossEntropyLoss()


def problem(rows=6, dim=5, dtype=torch.float32):
    return torch.randn(rows, dim, dtype=dtype, requires_grad=True), torch.randint(dim, (rows,))


def head_gradient(gal):
    return torch.cat([p.grad.flatten() for p in gal.head.parameters()])


def mp_cross_entropy(z, labels):
    rows = zip(z, labels.tolist(), strict=True)
    return sum(mp.log(sum(map(mp.exp, row))) - row[label] for row, label in rows) / len(z)


def mp_box_loss(z, boxes):
    total = 0
    for a, b in zip(z, boxes.tolist(), strict=True):
        b = list(map(mp.mpf, b))
        shared = hull = 1
        for i in (0, 1):
            lows, highs = ([box[i] + side * box[i + 2] / 2 for box in (a, b)] for side in (-1, 1))
            shared *= max(min(highs) - max(lows), 0)
            hull *= max(highs) - min(lows)
        union = a[2] * a[3] + b[2] * b[3] - shared
        total += 5 * sum(abs(x - y) for x, y in zip(a, b, strict=True))
        total += 2 * (1 - shared / union + (hull - union) / hull)
    return total / len(z)


def exact(loss, z, weight, alpha, rate, objective):
    """g, r and the objective's gradient for a one-layer head, by differences at 100 digits."""
    tiny = mp.mpf(10) ** -30

    def differentiate(f, matrix):
        def at(i, j, step):
            moved = matrix.copy()
            moved[i, j] += step
            return f(moved)

        rows, columns = range(matrix.rows), range(matrix.cols)
        return mp.matrix(
            [[(at(i, j, tiny) - at(i, j, -tiny)) / (2 * tiny) for j in columns] for i in rows]
        )

    def adjusted(w):
        v, g = z * w.T, plain.copy()
        for i in range(z.rows):
            g[i, :] += alpha * mp.norm(plain[i, :]) / mp.norm(v[i, :]) * v[i, :]
        return g

    def remainder(g, divisor=1):
        first = sum(a * b for a, b in zip(plain, g, strict=True))
        return loss((z - rate * g).tolist()) - loss(z.tolist()) + rate * first / divisor

    def goal(w):
        value = abs(remainder(adjusted(w), z.rows if objective == "released" else 1))
        return value / (alpha * abs(remainder(plain))) if objective == "relative" else value

    with mp.workdps(100):
        z, weight = mp.matrix(z.tolist()), mp.matrix(weight.tolist())
        plain = differentiate(lambda m: loss(m.tolist()), z)
        found = (
            adjusted(weight),
            mp.matrix([remainder(adjusted(weight))]),
            differentiate(goal, weight),
        )
    return [
        torch.tensor([[float(x) for x in row] for row in m.tolist()], dtype=torch.float64)
        for m in found
    ]


@pytest.mark.parametrize("rate", [1e-1, 1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("objective", ["paper", "released", "relative"])
@pytest.mark.parametrize("kind", ["classes", "boxes"])
def test_agrees_with_a_high_precision_computation(kind, objective, rate):
    if kind == "classes":
        z, labels = problem(3, 4)
        criterion, targets, reference = CE, [labels], lambda m: mp_cross_entropy(m, labels)
    else:
        z, boxes = (torch.rand(3, 4) * 0.3 + 0.3).requires_grad_(), torch.rand(3, 4) * 0.3 + 0.3
        criterion, targets, reference = BoxLoss(), [boxes, 3], lambda m: mp_box_loss(m, boxes)
    gal = GAL(criterion, 4, (), 0.01, 2.0, objective=objective, policy="always")
    gal(z, *targets, lr=rate / 2).backward()
    weight = gal.head[0].weight
    g, remainder, to_weight = exact(reference, z, weight, 0.01, rate, objective)
    assert (z.grad - g).norm() < 1e-6 * g.norm()
    assert gal.stats.remainder.item() == pytest.approx(remainder.item(), rel=1e-5, abs=0)
    assert (weight.grad - to_weight).norm() < 1e-4 * to_weight.norm()


@pytest.mark.parametrize(
    ("criterion", "make_targets"),
    [
        (BoxLoss(3.0, 1.5), lambda: torch.rand(200, 4).double() * 0.5 + 0.01),
        (SquaredError(), lambda: torch.rand(200, 4).double()),
        (CrossEntropy(), lambda: torch.randint(4, (200,))),
        (CrossEntropy(0.2, [5, 1, 90, 4]), lambda: torch.randint(4, (200,))),
    ],
)
def test_closed_forms_equal_autograd(criterion, make_targets):
    targets = make_targets()
    z = torch.rand(200, 4).double() * 0.7 - 0.05  # a tentative step can make a width negative
    if targets.ndim == 2:
        z[:5] = targets[:5]
    loss = criterion(z.requires_grad_(), targets, 7.0)
    wanted = loss.detach(), torch.autograd.grad(loss, z)[0]
    found = criterion.with_gradient(z.detach(), targets, 7.0)
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-12)


def test_a_subclass_does_not_get_its_parents_closed_form():
    class Doubled(BoxLoss):
        def __call__(self, *arguments):
            return 2 * super().__call__(*arguments)

    z, boxes = torch.rand(2, 5, 4) * 0.3 + 0.3
    gals = GAL(Doubled(), 4), GAL(BoxLoss(10.0, 4.0), 4)
    for gal in gals:
        gal(z.requires_grad_(), boxes, 5, lr=1e-3)
    assert gals[0].stats.remainder.item() == pytest.approx(gals[1].stats.remainder.item())


def test_the_value_is_the_plain_loss_and_stats_are_detached():
    z, labels = problem()
    gal = GAL(CE, 5)
    assert torch.equal(gal(z, labels, lr=0.1), CE(z, labels))
    plain = torch.autograd.grad(CE(z, labels), z)[0]
    cosine = F.cosine_similarity(plain, gal.head(z)).mean()
    assert gal.stats["cosine"].item() == pytest.approx(cosine.item(), abs=1e-6)
    assert not any(value.requires_grad for value in gal.stats.values())
    assert copy.deepcopy(gal).stats is None


@pytest.mark.parametrize(
    ("policy", "lr", "accepted"),
    [
        ("le", 0.1, True),
        ("le", 5.0, False),
        ("always", 5.0, True),
        ("never", 0.1, False),
        ("le", 0.0, True),
        ("lt", 0.0, False),
    ],
)
def test_a_rejected_step_hands_back_the_plain_gradient(policy, lr, accepted):
    z = torch.randn(4, 3, requires_grad=True)
    gal = GAL(lambda x: x.square().sum(), 3, alpha=0.5, policy=policy)
    gal(z, lr=lr).backward()
    assert gal.stats.accepted.item() is accepted
    assert torch.equal(z.grad, 2 * z) is not accepted
    assert head_gradient(gal).any() == (lr > 0)


def test_alpha_zero_is_the_plain_run_and_no_global_random_number_is_drawn():
    def train(wrap):
        torch.manual_seed(1)
        criterion = wrap()
        model = nn.Sequential(nn.Linear(4, 8), nn.Dropout(), nn.Linear(8, 5))
        optimizer = torch.optim.Adam([*model.parameters(), *criterion.parameters()])
        if isinstance(criterion, GAL):
            criterion.bind(optimizer)
        for _ in range(10):
            optimizer.zero_grad()
            criterion(model(torch.randn(6, 4)), torch.randint(5, (6,))).backward()
            optimizer.step()
        return model.state_dict()

    for head in ("mlp", "cnn", "normal"):
        with_gal = train(lambda head=head: GAL(CE, 5, alpha=0, head=head))
        torch.testing.assert_close(with_gal, train(lambda: CE), rtol=0, atol=0)


def test_a_loss_scale_scales_both_gradients_under_autocast():
    z, labels = problem()
    gal = GAL(CE, 5)
    gal(z, labels, lr=0.1).backward()
    wanted = z.grad * 65536, head_gradient(gal) * 65536
    z.grad = None
    gal.zero_grad()
    with torch.autocast("cpu", torch.bfloat16):
        loss = gal(z, labels, lr=0.1)
    torch.amp.GradScaler("cpu", init_scale=65536).scale(loss).backward()
    torch.testing.assert_close((z.grad, head_gradient(gal)), wanted, rtol=1e-6, atol=0)


@pytest.mark.parametrize("head", ["mlp", "cnn"])
@pytest.mark.parametrize("objective", ["paper", "released", "relative"])
def test_no_rows(objective, head):
    z = torch.zeros(0, 4, requires_grad=True)
    gal = GAL(BoxLoss(), 4, objective=objective, head=head)
    loss = gal(z, torch.zeros(0, 4), 1, lr=0.1)
    loss.backward()
    assert loss == 0
    assert not head_gradient(gal).any()
    assert gal.stats.remainder == gal.stats.cosine == gal.stats.improved == 0


def test_a_zero_row_of_v_or_of_the_gradient_adds_nothing():
    z, labels = problem()
    z.data[0], labels[1] = 0, -100
    gal = GAL(CE, 5, alpha=0.5)
    gal(z, labels, lr=0.1).backward()
    plain = torch.autograd.grad(CE(z, labels), z)[0]
    assert (z.grad == plain).all(dim=1).tolist() == [True, True, False, False, False, False]
    assert head_gradient(gal).isfinite().all()


WEIGHTS = torch.tensor([1.0, 2.0, 0.5, 1.0, 3.0])


@pytest.mark.parametrize(
    ("criterion", "soft"),
    [
        (nn.CrossEntropyLoss(WEIGHTS, label_smoothing=0.1), False),
        (lambda z, y: F.cross_entropy(z.float(), y, weight=WEIGHTS), False),
        (nn.CrossEntropyLoss(WEIGHTS), True),
        (nn.BCEWithLogitsLoss(pos_weight=WEIGHTS), True),
        (lambda z, y: F.binary_cross_entropy(z.to(torch.float32).sigmoid(), y), True),
        (lambda z, y: ((z - y) @ WEIGHTS).square().mean(), True),
        (
            lambda z, y: -(torch.zeros(6, 5).scatter_(1, y[:, None], 1) * z.log_softmax(1)).mean(),
            False,
        ),
    ],
)
def test_any_criterion_gets_an_exact_remainder(criterion, soft):
    z, labels = problem()
    targets = torch.rand(6, 5) if soft else labels
    gal = GAL(criterion, 5, alpha=0)
    gal(z, targets, lr=1e-7).backward()
    curved = torch.autograd.functional.hvp(lambda x: criterion(x, targets), z, z.grad)[1]
    assert gal.stats.remainder.item() == pytest.approx(
        0.5e-14 * (z.grad * curved).sum().item(), rel=1e-4, abs=0
    )


def test_rows_are_the_last_axis_and_one_output_is_only_scaled():
    z = torch.randn(2, 3, 1, requires_grad=True)
    gal = GAL(nn.MSELoss(reduction="sum"), 1, alpha=0.25)
    gal(z, torch.zeros(2, 3, 1), lr=0.01).backward()
    torch.testing.assert_close((z.grad / (2 * z) - 1).abs(), torch.full_like(z, 0.25))
    assert not head_gradient(gal).any()


def test_a_batch_in_parts_gives_the_whole_batchs_gradients():
    z, labels = problem()
    whole, split = GAL(CE, 5), GAL(CE, 5, parts=2)
    whole(z, labels, lr=0.5).backward()
    wanted, z.grad = z.grad, None
    for rows in (slice(3), slice(3, 6)):
        (split(z[rows], labels[rows], lr=0.5) / 2).backward()
    torch.testing.assert_close(z.grad, wanted)
    torch.testing.assert_close(head_gradient(split), head_gradient(whole), rtol=1e-4, atol=1e-11)


def test_follows_the_bound_optimizers_schedule():
    z, labels = problem()
    gal = GAL(CE, 5)
    optimizer = torch.optim.SGD([{"params": gal.parameters(), "lr": 9.0}, {"params": [z]}], lr=0.1)
    gal.bind(optimizer)
    optimizer.param_groups[1]["lr"] = 0.003
    gal(z, labels)
    bound = gal.stats.remainder
    gal(z, labels, lr=0.003)
    assert bound == gal.stats.remainder


def test_is_the_plain_criterion_in_eval_and_without_gradients():
    z, labels = problem()
    gal = GAL(CE, 5, alpha=1)
    with torch.no_grad():
        assert gal(z, labels) == CE(z, labels)
    gal.eval()(z, labels).backward()
    assert torch.equal(z.grad, torch.autograd.grad(CE(z, labels), z)[0])
    assert gal.stats is None


def test_only_the_relative_objective_moves_the_head_under_sgd():
    def movement(objective):
        gal = GAL(CE, 5, objective=objective)
        optimizer = torch.optim.SGD(gal.parameters(), lr=0.05)
        for _ in range(30):
            optimizer.zero_grad()
            gal(*problem(32), lr=0.05).backward()
            optimizer.step()
        return gal.head_movement()

    assert movement("paper") < 1e-9 < 1e-5 < movement("relative")


def test_counts_the_rows_that_g_improves():
    z, labels = problem(200, dtype=torch.float64)
    gal = GAL(CE, 5, alpha=0.3)
    gal(z, labels, lr=1.0).backward()
    plain = torch.autograd.grad(CE(z, labels), z)[0]
    with_g, with_plain = (F.cross_entropy(z - g, labels, reduction="none") for g in (z.grad, plain))
    assert 0 < gal.stats.improved == (with_g < with_plain).sum() < 200


@pytest.mark.parametrize(
    ("head", "dim", "hidden", "printed", "unit"),
    [
        ("mlp", 4, (64, 16), 1344, 1),
        ("mlp", 10, (100, 32, 16), 5, 1000),
        ("mlp", 100, (256,), 512, 100),
        ("mlp", 100, (256, 64), 483, 100),
        ("mlp", 100, (256, 64, 32), 472, 100),
        ("mlp", 100, (256, 64, 32, 16), 461, 100),
        ("mlp", 1000, (512, 128), 70, 10_000),
        ("mlp", 1000, (512, 256), 90, 10_000),
        ("cnn", 100, (256,), 281, 100),
        ("cnn", 100, (256, 64), 1564, 100),
        ("cnn", 100, (256, 64, 32), 1717, 100),
        ("cnn", 100, (256, 64, 32, 16), 1747, 100),
    ],
)
def test_head_sizes_are_the_papers(head, dim, hidden, printed, unit):
    size = sum(p.numel() for p in GAL(CE, dim, hidden, head=head).parameters())
    assert abs(size - printed * unit) < unit  # the paper rounds some and cuts others off


@pytest.mark.parametrize(("head", "deviation"), [("uniform", 3**-0.5), ("normal", 1)])
def test_noise_is_fresh_each_call_and_resumes(head, deviation):
    gal, z = GAL(CE, 5, head=head), torch.zeros(2000, 5)
    first = gal.head(z)
    restored = GAL(CE, 5, head=head)
    restored.load_state_dict(gal.state_dict())
    assert first.std().item() == pytest.approx(deviation, rel=0.03)
    assert torch.equal(second := gal.head(z), restored.head(z))
    assert not torch.equal(first, second)


def test_the_label_head_pushes_against_newtons_step():
    z, labels = problem(dtype=torch.float64)
    labels[0] = -100  # cross-entropy ignores it

    def criterion(z, labels):
        return CE(z.flatten(0, 1), labels.flatten())

    GAL(criterion, 5, alpha=0.3, head="label")(z.view(2, 3, 5), labels.view(2, 3), lr=1).backward()
    plain = torch.autograd.grad(CE(z, labels), z)[0]
    p = z.detach().softmax(1)
    hessians = torch.diag_embed(p) - p[:, :, None] * p[:, None, :]
    newton = (torch.linalg.pinv(hessians, rtol=1e-10) @ plain[:, :, None])[:, :, 0]
    wanted = plain - 0.3 * plain.norm(dim=1, keepdim=True) * F.normalize(newton)
    torch.testing.assert_close(z.grad, wanted)


@pytest.mark.parametrize(
    "targets", [[], [[0] * 6], [torch.zeros(6)], [torch.zeros(6, 5)], [torch.zeros(5).long()]]
)
def test_the_label_head_refuses_other_targets(targets):
    gal = GAL(lambda z, *_: z.square().sum(), 5, head="label")
    with pytest.raises(ValueError, match=r"class indices .* shape \(6,\)"):
        gal(problem()[0], *targets, lr=0.1)


def test_the_unnormalised_adjustment_has_length_alpha():
    z, labels = problem()
    GAL(CE, 5, alpha=0.2, head="uniform", normalize=False, policy="always")(
        z, labels, lr=0.1
    ).backward()
    plain = torch.autograd.grad(CE(z, labels), z)[0]
    torch.testing.assert_close((z.grad - plain).norm(dim=1), torch.full((6,), 0.2))


def test_a_device_without_float64_falls_back_to_the_cpu():
    assert not precision.has_float64(torch.device("mps"))
    assert precision.has_float64(torch.device("cuda"))


def test_mistakes_are_named():
    z, labels = problem()
    with pytest.raises(RuntimeError, match="bind"):
        GAL(CE, 5)(z, labels)
    with pytest.raises(ValueError, match=r"\(6, 5\).*must be 7"):
        GAL(CE, 7)(z, labels, lr=1)
    with pytest.raises(ValueError, match="scalar"):
        GAL(nn.CrossEntropyLoss(reduction="none"), 5)(z, labels, lr=1)
    for wrong in ({"alpha": 2}, {"beta": 0}, {"policy": "<="}, {"objective": "x"}, {"head": "rnn"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            GAL(CE, 5, **wrong)
    with pytest.warns(UserWarning, match="relative"):
        GAL(CE, 5, alpha=0.1, objective="relative")
    with warnings.catch_warnings(action="error"):
        GAL(CE, 5, alpha=0.01, objective="relative")


def test_importing_gal_loads_nothing_else_heavy():
    code = "import sys; from gal_det import GAL; print(*sys.modules)"
    loaded = set(finish(start(program=("-c", code))).split())
    assert "torch" in loaded
    assert not loaded & {"torchvision", "scipy", "pandas", "timm", "fvcore", "matplotlib", "PIL"}
