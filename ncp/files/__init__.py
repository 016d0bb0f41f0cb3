"""Linear problems from users' files: NumPy, MATLAB, Octave, Excel, Matrix Market and text."""

from ncp.files.reading import FileWarning, is_problem_file, parse, read

__all__ = ["FileWarning", "is_problem_file", "parse", "read"]
