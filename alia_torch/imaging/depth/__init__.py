"""Depth from a stereo pair: the matching, the model and its certificate."""
