"""The back ends for CUDA. Triton is imported only when one of its kernels is first wanted."""
