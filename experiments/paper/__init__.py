"""Every experiment of the paper against every baseline: `python -m experiments.paper`."""
