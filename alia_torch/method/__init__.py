"""The paper's Algorithm 1, and its Subroutines 1 and 2."""
