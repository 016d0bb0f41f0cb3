"""The attempts that `smoothing` and `auto` are made of. Each is a generator of iterates."""
