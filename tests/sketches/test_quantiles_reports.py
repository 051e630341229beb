import json

import numpy as np
import pytest

from streampipe.sketches.quantiles.sketch import Quantiles, report, report_json

QS = (0.0, 1e-07, 0.5, 0.99, 1.0)


def sketch_of(values):
    sketch = Quantiles(max_bytes=4096)
    sketch.update(values)
    return sketch


@pytest.mark.parametrize("span", [(0, 3), (0, 2**31), (2**31 - 99, 2**31 + 1), (-(2**63), 2**63)])
def test_a_few_values_give_numpys_answers(span):
    random = np.random.default_rng(0)
    for count in range(1, 260):
        values = random.integers(*span, count)
        [found] = report([sketch_of(values)], QS)
        ranks = [1, 1, -(-count // 2), -(-99 * count // 100), count]
        assert [each["value"] for each in found] == np.sort(values)[np.array(ranks) - 1].tolist()


def test_the_json_is_that_of_the_report():
    random = np.random.default_rng(0)
    sketches = [sketch_of(random.integers(-(2**63), 2**63, n)) for n in (0, 1, 200, 100_000)]
    expected = report(sketches, QS)
    assert expected[-1][2]["rank_error"] > 0
    assert list(map(json.loads, report_json(sketches, QS))) == expected
    assert report_json([*sketches, sketch_of(0.5)], QS) is None
