"""Linear problems from users' files: NumPy, MATLAB, Matrix Market and tables of text."""

from ncp.files.reading import is_problem_file, parse, read

__all__ = ["is_problem_file", "parse", "read"]
