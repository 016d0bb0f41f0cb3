import os

# Before NumPy loads. The tests run side by side, and their matrices are small.
for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ.setdefault(variable, "1")
