import numpy as np
import pytest

from streampipe import InputError
from streampipe.selection import MunroPaterson


def test_a_run_that_misses_the_least_value_is_refused():
    selection = MunroPaterson(0.1, space=32)
    selection.update([7, 7, 9])
    selection._extremes = np.array([-5, 9])
    with pytest.raises(InputError, match="damaged"):
        MunroPaterson.from_bytes(selection.to_bytes())
