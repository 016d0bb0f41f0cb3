"""Clocks that the solver benchmarks share."""

import time


def best_of(calls, seconds=2.0):
    """The least wall time of each call. They take turns, so that a busy moment hits them alike."""
    times, results = dict.fromkeys(calls, float("inf")), {}
    end = time.perf_counter() + seconds
    while not results or time.perf_counter() < end:
        for name, call in calls.items():
            start = time.perf_counter()
            results[name] = call()
            times[name] = min(times[name], time.perf_counter() - start)
    return times, results


def verdict(met):
    return "met" if met else "MISSED"
