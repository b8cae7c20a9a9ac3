"""All that `sigma="auto"` adds around the published iteration."""
