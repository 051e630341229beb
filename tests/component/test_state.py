import gc
import json
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampipe import Batch
from streampipe.component.state import pack, unpack
from streampipe.errors import InputError
from tests.samples import packets

KEYS = st.text("a$é", max_size=3) | st.sampled_from(["$bytes", "$dict", "$array", "$oid"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | KEYS | st.binary(),
    lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


@given(VALUES)
def test_any_value_comes_back_even_if_its_keys_look_like_tags(value):
    assert unpack(pack(value)) == value


def test_arrays_and_batches_come_back():
    grid = np.arange(12, dtype=np.uint16).reshape(3, 4)[:, ::2]
    odd = Batch({"$bytes": ["\udc80", None], "nested": [[{"$array": 1}], None], "x": [math.inf, 1]})
    array, nan, *batches = unpack(pack([grid, np.float32("nan"), packets(), odd, Batch(rows=2)]))
    np.testing.assert_array_equal(array, grid, strict=True)
    assert math.isnan(nan)
    assert [each.to_dicts() for each in batches] == [packets().to_dicts(), odd.to_dicts(), [{}, {}]]


def test_packing_leaves_nothing_for_the_cycle_collector():
    state = [b"sketch", {"held": packets()}]
    gc.collect()
    pack(state)
    assert gc.collect() == 0


def test_what_cannot_come_back_is_not_saved():
    with pytest.raises(TypeError, match="a set cannot be saved"):
        pack({"keys": {1}})


@pytest.mark.parametrize(
    "structure",
    [
        {"$bytes": [0, 9]},
        [{"$bytes": [0, 8]}] * 2,
        {"$array": ["|O", [1], {"$bytes": [0, 8]}]},
        {"$array": ["<i8", [2], {"$bytes": [0, 8]}]},
        {"$column": ["TEXT", "[1]", None]},
        {"$column": ["ADDRESS", {"$array": ["<i8", [1], {"$bytes": [0, 8]}]}, None]},
        {"$batch": [1, [["a", [1]]]]},
        {"$batch": [2**40, []]},
        {"$object": "os.system"},
    ],
)
def test_an_impossible_structure_is_refused(structure):
    text = json.dumps(structure).encode()
    with pytest.raises(InputError, match="the stored state is damaged"):
        unpack(struct.pack("<Q", len(text)) + text + bytes(8))
