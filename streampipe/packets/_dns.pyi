from streampipe.batch._dictionary import DictionaryBuilder
from streampipe.batch.arrays import Array

def spell_names(
    names: Array, sizes: Array, depth: int, fold: bool, codes: Array
) -> DictionaryBuilder: ...
