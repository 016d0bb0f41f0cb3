"""Clocks that the solver benchmarks share."""

import time


def best_of(calls, seconds=2.0):
    """The least processor time of each call, which counts every thread of this process.

    The calls take turns, so that a busy moment hits them alike. Return the times and the results.
    """
    times, results = dict.fromkeys(calls, float("inf")), {}
    end = time.perf_counter() + seconds
    while not results or time.perf_counter() < end:
        for name, call in calls.items():
            start = time.process_time()
            results[name] = call()
            times[name] = min(times[name], time.process_time() - start)
    return times, results


def verdict(met):
    return "met" if met else "MISSED"
