import os
import signal

# Before NumPy loads. The tests run side by side, and their matrices are small.
for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ.setdefault(variable, "1")

# A shell starts a background job with Ctrl-C ignored, and the tests of interrupts need it to act.
signal.signal(signal.SIGINT, signal.default_int_handler)
