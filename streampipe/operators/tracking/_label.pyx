"""Text that is kept inside a table's entries."""

from libc.stdint cimport int32_t, uint8_t

from streampipe.batch._dictionary cimport DictionaryBuilder


def spell_labels(const uint8_t[:, :] texts, const uint8_t[:] sizes, int32_t[::1] codes):
    cdef DictionaryBuilder dictionary = DictionaryBuilder()
    cdef Py_ssize_t i
    if not texts.shape[0] == codes.shape[0] == sizes.shape[0]:
        raise ValueError("the arrays differ in length")
    if texts.shape[0] and (texts.shape[1] != MAX_LABEL_SIZE or texts.strides[1] != 1):
        raise ValueError("the array of labels has the wrong shape")
    with nogil:
        for i in range(sizes.shape[0]):
            codes[i] = dictionary.code_of(&texts[i, 0], sizes[i])
    return dictionary
