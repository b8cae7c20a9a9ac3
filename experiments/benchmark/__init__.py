"""Time to an answer beside the peers, time per iteration, memory, and the cost of a first call."""
