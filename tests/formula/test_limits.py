import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from srcausal import FormulaError, sr_ate


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_oversized_input_is_rejected_under_a_memory_cap(pytestconfig):
    from benchmarks.limits import OVERSIZED_TERMS

    code = "import json, benchmarks.limits as b; print(json.dumps(b.time_rejections(200_000)))"
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=pytestconfig.rootpath, env=environment
    )
    errors = json.loads(output)
    assert list(errors) == list(OVERSIZED_TERMS)
    for message, _ in errors.values():
        assert "limit" in message
        assert "4,096" in message or "2,000" in message


def test_set_and_column_limits_are_exact():
    values = np.random.default_rng(0).standard_normal((200, 2002))
    data = pd.DataFrame(values).add_prefix("x").assign(a=np.arange(200) % 2)
    multiverse = f"x0 ~ a | mvsw({', '.join(f'x{j}' for j in range(1, 13))})"
    assert len(sr_ate(multiverse, data, align="none").sets) == 4096
    with pytest.raises(FormulaError, match="more than 2,000 design columns"):
        sr_ate("x0 ~ a | .", data)
    with pytest.raises(FormulaError, match="4,097 formulas"):
        sr_ate(["x0 ~ a | x1"] * 4097, data)
