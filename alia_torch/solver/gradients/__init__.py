"""Implicit and unrolled differentiation of a solve."""
