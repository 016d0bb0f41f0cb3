"""The user's own functions: finding them, and telling whether their code has changed.

`targets` loads them. `identity` gives each a digest, from the source of its module (`modules`) or,
for a function that exists only in this process, from the object itself (`objects`).
"""
