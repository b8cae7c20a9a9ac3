"""A measured multi-coil scan: minimise ½‖Ax − kspace‖² + weight · ‖Wx‖₁ over complex x, for a wavelet W.

python docs/examples/brain.py KSPACE COILS [--weight 0.005] [-o brain.npy]

Both files are complex (coils, H, W). k-space is centred, and 0 where it was not sampled.
"""

import argparse

import alia_torch as alia
from alia_torch import files, prox
from alia_torch import operators as ops

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("kspace")
parser.add_argument("coils")
parser.add_argument("--weight", type=float, default=0.005)
parser.add_argument("-o", "--output", default="brain.npy")
args = parser.parse_args()

kspace = files.read_array(args.kspace)
A = ops.MRI(files.read_array(args.coils), mask=(kspace != 0).any(0))
zero_filled = A.H(kspace)
terms = [prox.SquaredL2(center=kspace) @ A, prox.L1(args.weight) @ ops.Wavelet(zero_filled.shape)]
result = alia.minimize(terms, x0=zero_filled, tol=1e-3)
print(f"{result.status} after {int(result.iterations)} iterations")
files.write_image(args.output, result.x.abs())
