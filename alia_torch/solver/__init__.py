"""The solver: a problem, its first steps, the loop with its restarts and stopping, and the result."""
