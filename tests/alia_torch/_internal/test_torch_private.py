"""Each use of torch's private API, with this torch and with one that has dropped it."""

import importlib.util
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

from alia_torch._internal import torch_private

ROOT = Path(__file__).resolve().parents[3]


@pytest.fixture(params=["found", "dropped"])
def private(request, monkeypatch):
    spec = importlib.util.spec_from_file_location("private", torch_private.__file__)
    module = importlib.util.module_from_spec(spec)
    module.dropped = request.param == "dropped"
    with monkeypatch.context() as patch:
        if module.dropped:
            patch.setattr(importlib, "import_module", lambda name: None)
        spec.loader.exec_module(module)
    if module.dropped:
        module.importlib = SimpleNamespace(import_module=lambda name: None)
    return module


def test_no_other_file_uses_it():
    pattern = re.compile(r"\b(torch|forward_ad)[\w.]*\._[A-Za-z]|from torch\S* import _")
    files = [path for folder in ("alia_torch", "operators", "prox") for path in (ROOT / folder).rglob("*.py")]
    assert {path.name for path in files if pattern.search(path.read_text("utf-8"))} == {"torch_private.py"}


def test_transforms_and_forward_mode_are_seen(private):
    seen = []

    def look(x):
        seen.append((private.under_transform(), private.in_forward_mode()))
        return x.sum()

    for function in look, torch.func.grad(look), torch.func.vmap(look):
        function(torch.ones(2))
    with forward_ad.dual_level():
        look(torch.ones(2))
    assert seen == [(False, False), (True, False), (True, False), (False, True)]


def test_transforms_are_suspended_or_refused(private):
    def look(x):
        with private.outside_transforms() as kinds:
            assert kinds == ["Grad"] and not private.under_transform()
        return 3 * x

    if private.dropped:
        with pytest.raises(NotImplementedError, match="ALiA cannot run"):
            torch.func.grad(look)(torch.ones(()))
    else:
        assert torch.func.grad(look)(torch.ones(())) == 3


def test_hooks_and_a_retained_graph_are_seen_or_assumed(private):
    assert private.may_have_saved_tensor_hooks() == private.dropped
    with torch.autograd.graph.save_on_cpu():
        assert private.may_have_saved_tensor_hooks()
    x, seen = torch.ones((), requires_grad=True), []
    x.register_hook(lambda _: seen.append(private.may_retain_graph()))
    for retain in True, False:
        (2 * x).backward(retain_graph=retain)
    assert seen == [True, private.dropped]


def test_copies_fakes_and_sparse_entries(private):
    targets = [torch.zeros(2), torch.zeros(1)]
    private.copy_all(targets, [torch.ones(2), torch.full((1,), 2.0)])
    assert torch.cat(targets).tolist() == [1, 1, 2]
    with FakeTensorMode():
        assert private.is_fake(torch.ones(1))
    assert not private.is_fake(targets[0])
    assert private.stored_values(torch.eye(2).to_sparse()).tolist() == [1, 1]


def test_calls_are_shown_or_said_not_to_be(private):
    x, seen = torch.ones(2), []
    with private.watching(lambda func, arguments, result: seen.append(str(func))) as watched:
        x.exp()
    assert (watched, seen) == ((False, []) if private.dropped else (True, ["aten.exp.default"]))


def test_the_pool_the_compilers_errors_and_the_extension(private, monkeypatch):
    log = []
    for name in "_cuda_endAllocateToPool", "_cuda_releasePool":
        assert hasattr(torch._C, name) or not torch.backends.cuda.is_built()
        monkeypatch.setattr(torch._C, name, lambda *arguments: log.append(arguments), raising=False)
    private.release_pool(torch.device("cuda", 1), "pool")
    assert log == ([] if private.dropped else [(1, "pool")] * 2)
    assert len(private.compiler_errors()) == (0 if private.dropped else 2)
    assert private.compiler_in_use() or private.dropped
    assert (private.EXTENSION_FILE is None) == private.dropped


def test_a_module_is_copied_and_converted_with_its_complex_tensors():
    module = torch_private.ComplexModule()
    module.weight, module.inner = nn.Parameter(torch.tensor([1j])), nn.Identity()
    twin = torch_private.shallow_copy(module, lambda part: 2 * part if torch.is_tensor(part) else nn.ReLU())
    assert (twin.weight.item(), type(twin.inner), type(module.inner)) == (2j, nn.ReLU, nn.Identity)
    assert module.double().weight.dtype is torch.complex128 and module.weight.item() == 1j
