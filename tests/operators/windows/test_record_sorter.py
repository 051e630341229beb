import numpy as np
import pytest

from streampipe import Batch
from streampipe.component.spill import Spill
from streampipe.component.state import pack, unpack
from streampipe.operators.windows import record_sorter
from streampipe.operators.windows.record_sorter import RecordSorter


@pytest.mark.parametrize("distinct", [1, 3, 200, 2**40])
def test_it_sorts_as_numpys_stable_sort_does_across_a_restore(distinct, monkeypatch):
    sizes = {"BUFFER_ROWS": 64, "BLOCK_ROWS": 8, "RUNS_AT_ONCE": 4, "BLOCKS_AT_ONCE": 3}
    for name, value in sizes.items():
        monkeypatch.setattr(record_sorter, f"_{name}", value)
    keys = np.random.default_rng(distinct).integers(-distinct, distinct, 2000)
    keys = np.repeat(keys[:50], 40) if distinct == 200 else keys  # long runs are sorted whole
    sorter = RecordSorter(spill := Spill())
    for rows in np.array_split(np.arange(len(keys)), 77):
        sorter.add(keys[rows], Batch({"row": rows}))
    saved = unpack(pack(sorter.save()))
    (sorter := RecordSorter(spill)).restore(saved)

    found = [(key, row) for key, batch in sorter.drain() for row in batch["row"].to_list()]
    assert found == [(keys[row], row) for row in np.argsort(keys, kind="stable")]
    assert len(sorter) == 0
