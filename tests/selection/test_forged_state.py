import numpy as np
import pytest

from streampipe import InputError
from streampipe.selection import MunroPaterson, TailSelection


def test_a_run_that_misses_the_least_value_is_refused():
    selection = MunroPaterson(0.1, space=32)
    selection.update([7, 7, 9])
    selection._extremes = np.array([-5, 9])
    with pytest.raises(InputError, match="damaged"):
        MunroPaterson.from_bytes(selection.to_bytes())


def test_one_value_with_two_extremes_is_refused():
    selection = TailSelection(0.65, length=2080)
    selection.update(7)
    selection._extremes = np.array([0, 49])
    with pytest.raises(InputError, match="damaged"):
        TailSelection.from_bytes(selection.to_bytes())
