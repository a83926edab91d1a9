"""Time the rejection of oversized input, under a 2 GB memory limit: python -m benchmarks.limits"""

import resource
import time

import numpy as np
import pandas as pd

from benchmarks.report import print_table
from srcausal import SRCausalError, sr_ate

NAMES = [f"x{j}" for j in range(40)]
OVERSIZED_TERMS = {
    "mvsw of 13 terms": f"mvsw({', '.join(NAMES[:13])})",
    "mvsw of 40 terms": f"mvsw({', '.join(NAMES)})",
    "13 builders": " + ".join(f"sw0({name})" for name in NAMES[:13]),
    "two parts of 4,096 sets": " | ".join([f"mvsw({', '.join(NAMES[:12])})"] * 2),
    "a text ID": "x0 + name",
    "a numeric ID in C()": "x0 + C(number)",
    "two categories crossed": "C(number % 100):C(number % 101)",
    "a product of 40 terms": "*".join(NAMES),
    "a high power of a sum": f"({' + '.join(NAMES)})**20",
    "a huge spline": "bs(x0, df=100000)",
    "a huge polynomial inside I()": "I(poly(x0, 100000))",
    "two large splines": "bs(x0, df=1500) + bs(x1, df=1500)",
}


def time_rejections(n):
    """Return the error message and the seconds taken for each oversized formula, on ``n`` rows."""
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, resource.RLIM_INFINITY))
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 41)), columns=["y", *NAMES]).assign(
        a=np.arange(n) % 2, number=rng.permutation(n), name=[f"person {i}" for i in range(n)]
    )
    sr_ate("y ~ a | x0", data.head(100))  # triggers the lazy imports
    rejections = {}
    for name, terms in OVERSIZED_TERMS.items():
        start = time.perf_counter()
        try:
            sr_ate(f"y ~ a | {terms}", data)
        except SRCausalError as error:
            rejections[name] = (str(error), time.perf_counter() - start)
    return rejections


if __name__ == "__main__":
    seconds = {name: duration for name, (_, duration) in time_rejections(1_000_000).items()}
    print_table("n = 1,000,000", pd.Series(seconds, name="seconds").rename_axis("input"))
