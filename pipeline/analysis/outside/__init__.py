"""Results that were obtained elsewhere, such as with PATH or MATLAB, read from a table.

`spreadsheet` finds the rows of a CSV file, `columns` reads their values, `verdicts` decides which
solves succeeded, and `dataset` arranges them as a study. `matching` lines them up with a real one.
"""
