"""The paper's experiments, the methods it compares with, and benchmarks. Not installed."""
