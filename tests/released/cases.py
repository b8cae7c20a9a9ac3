"""Programs for the first release. The stored files come from them, so they must not change."""

import argparse
import enum
import inspect
import itertools
from unittest import mock

import torch

import alia_torch as alia
from alia_torch import cli, files, imaging, prox
from alia_torch import operators as ops


def numbers(*shape, dtype=torch.float64):
    """Irregular values in [-1, 1] that depend on no random generator."""
    count = torch.Size(shape).numel()
    return torch.arange(1.0, count + 1, dtype=torch.float64).square().sin().reshape(shape).to(dtype)


def total_variation(y, **options):
    gradient = ops.FiniteDifference(y.shape[-2:])
    terms = [prox.SquaredL2(center=y), prox.L21(0.2, dim=-3) @ gradient]
    return alia.minimize(terms, y, **options)


def blocks(**options):
    y = numbers(2, 6)
    problem = alia.Problem(
        A=[[ops.FiniteDifference(6), None], [ops.Identity(6), ops.Diagonal(y[0] + 2)]],
        f1=[prox.SquaredL2(center=y[0]), prox.SquaredL2(center=y[1])],
        g1=[prox.L1(0.2), prox.L2(0.5)],
    )
    init = options.pop("init", None)
    return alia.ALiA(**options)(problem, init=init)


def badly_scaled(**options):
    matrix = numbers(9, 4) * torch.tensor([10, 1, 0.3, 3]) * torch.logspace(-0.5, 0.5, 9)[:, None]
    terms = [prox.Huber(center=numbers(9).flip(0)) @ ops.Matrix(matrix), prox.L1(0.05)]
    return alia.minimize(terms, torch.zeros_like(matrix[0]), **options)


def smooth(**options):
    y = numbers(10)
    terms = [lambda x: (x - y).cosh().sum(), prox.L1(0.2) @ ops.FiniteDifference(10), prox.Box(-0.5, 0.5)]
    return alia.minimize(terms, x0=torch.zeros_like(y), **options)


def complex_valued(**options):
    y = torch.view_as_complex(numbers(8, 2))
    return alia.minimize([prox.SquaredL2(center=y), prox.L1(0.2) @ ops.FiniteDifference(8)], y, **options)


SOLVES = {
    "fused": lambda **options: total_variation(numbers(6, 8, dtype=torch.float32), **options),
    "batch": lambda **options: total_variation(numbers(3, 4, 5), backend="eager", **options),
    "fixed_sigma": lambda **options: total_variation(numbers(4, 5), sigma=2.0, backend="eager", **options),
    "blocks": blocks,
    "badly_scaled": badly_scaled,
    "smooth": smooth,
    "complex": complex_valued,
    "depth": lambda **options: imaging.depth_from_costs(numbers(4, 5, 6), 0.2, **options),
}
COMMANDS = {
    "denoise": "denoise noisy.png",
    "denoise_tgv": "denoise noisy.png --weight 0.1 --regularizer tgv",
    "deblur": "deblur noisy.png --kernel kernel.npy --weight 0.01",
    "inpaint": "inpaint noisy.png --mask mask.png --weight 0.05",
    "unmix": "unmix scene.npy --spectra spectra.npy --sparsity 0.01 --low-rank 0.01",
    "depth_costs": "depth --costs costs.npy --weight 0.2 --no-colour",
    "depth": "depth left.png right.png --max-disparity 3 --no-colour",
}


def modules():
    """One of each kind of module, with a tensor wherever it takes one."""
    t, shape = numbers(4, 4).abs(), (4, 4)
    s, D, L = t[0, 0], ops.Diagonal(t), torch.nn.Linear(4, 4, bias=False)
    return {
        "Convolution": ops.Convolution(t[:3, :3], shape),
        "Diagonal": D,
        "Downsample": ops.Downsample(shape, 2),
        "FFT": ops.FFT(shape),
        "FiniteDifference": ops.FiniteDifference(shape),
        "Identity": ops.Identity(shape),
        "LabelDifference": ops.LabelDifference(shape),
        "MRI": ops.MRI(t[None], t > 0.5),
        "Matrix": ops.Matrix(t),
        "sparse Matrix": ops.Matrix(t.to_sparse()),
        "Radon": ops.Radon(shape, 3),
        "Stack": ops.Stack([D, D]),
        "SymmetrizedGradient": ops.SymmetrizedGradient(shape),
        "Wavelet": ops.Wavelet(shape, "haar"),
        "operator of a module": ops.from_function(L, (4,)),
        "algebra": (s * D + D).H @ D,
        "AffineSet": prox.AffineSet(t, t[0]),
        "Box": prox.Box(t, t + 1),
        "ElasticNet": prox.ElasticNet(t, t),
        "Hinge": prox.Hinge(t, t.sign()),
        "Huber": prox.Huber(t, t, t),
        "KullbackLeibler": prox.KullbackLeibler(t, t),
        "L1": prox.L1(t, t),
        "L1Ball": prox.L1Ball(s, t),
        "L2": prox.L2(s, t),
        "L21": prox.L21(s),
        "L2Ball": prox.L2Ball(s, t),
        "LeastSquares": prox.LeastSquares(D, t, s),
        "Linear": prox.Linear(t),
        "LinfBall": prox.LinfBall(t, t),
        "Monotone": prox.Monotone(lower=s, upper=s + 1),
        "NonNegative": prox.NonNegative(),
        "Nuclear": prox.Nuclear(s),
        "Simplex": prox.Simplex(total=s),
        "SquaredL2": prox.SquaredL2(t, t),
        "multiple": s * prox.L1(t),
        "sum": prox.L1(t) + prox.Linear(t) + prox.SquaredL2(t, t) + prox.Box(t, t + 1),
        "shift": prox.shift(prox.L1(t), t),
        "scale_argument": prox.scale_argument(prox.L1(t), s),
        "conjugate": prox.conjugate(prox.L1(t)),
        "separable_sum": prox.separable_sum([prox.L1(s), prox.L2(s)], dim=-2),
        "composed": prox.L1(t) @ D,
        "Problem": alia.Problem(A=D, f1=prox.L1(t), g1=prox.L1(t), c=t),
        "ALiA": alia.ALiA(),
    }


def public():
    """Each exported name, and the public methods and properties that the package gives its classes."""
    found = {}
    for module in (alia, cli, files, imaging, ops, prox):
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = getattr(module, name)
    for name, kind in list(found.items()):
        for base in kind.__mro__ if inspect.isclass(kind) else ():
            if base.__module__.startswith("alia_torch"):
                found |= {f"{name}.{key}": getattr(kind, key) for key in vars(base) if key[0] != "_"}
    return found


def arguments(function):
    """[name, kind, default] for each argument."""
    if not callable(function) or (
        inspect.isclass(function) and issubclass(function, enum.Enum | Warning | alia.Result)
    ):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags():
    """For each command and each spelling of a flag: how many values, the default, the choices, if needed."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        cli.arguments.parse([])
    (commands,) = (action for action in parse.call_args[0][0]._actions if action.dest == "command")
    found = {}
    for command, parser in commands.choices.items():
        positions = map(str, itertools.count())
        found[command] = {
            flag: [action.nargs, action.default, action.choices and list(action.choices), action.required]
            for action in parser._actions
            for flag in action.option_strings or [next(positions)]
        }
    return found
