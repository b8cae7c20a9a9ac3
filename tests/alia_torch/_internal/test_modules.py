import torch

from alia_torch import operators as ops
from alia_torch import prox
from alia_torch._internal.modules import converted, has_users_code, is_ours


class Mine(prox.L1):
    pass


def test_a_subclass_or_a_wrapped_function_is_the_users():
    assert not has_users_code(prox.L1() @ ops.Stack([ops.FFT(4).H, ops.Identity(4)]))
    for part in Mine(), prox.from_function(lambda v, step: v), ops.from_function(torch.neg, 4):
        assert not is_ours(part) and converted(part) is part
    assert is_ours(shifted := prox.shift(Mine(), 1.0)) and has_users_code(shifted)


def test_a_copy_is_converted_and_leads_back_to_the_original():
    weight = torch.nn.Parameter(torch.ones(3))
    h = prox.Huber(weight, delta=2.0) + prox.Box(0, None)
    twin = converted(h, lambda t: 3 * t, torch.tensor)
    assert (twin.core.weight == 3).all() and isinstance(twin.core.delta, torch.Tensor)
    assert twin.box.upper is None and h.core.weight is weight and type(h.core.delta) is float
    twin(torch.ones(3)).backward()
    assert weight.grad.tolist() == [1.5] * 3
