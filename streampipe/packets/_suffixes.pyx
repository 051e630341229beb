"""Finds the registered domain of a DNS name: its public suffix, and one label more."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcmp

from streampipe.batch._dictionary cimport DictionaryBuilder
from streampipe.packets._dns cimport MAX_NAME, spell_name

# What the list says of a name. One that only ends other rules has none of these.
cpdef enum Rule:
    SUFFIX = 1
    WILDCARD = 2  # every name directly under it is a suffix
    EXCEPTION = 4


cdef class Suffixes:
    cdef bytes texts
    cdef const uint8_t* data
    cdef int64_t[::1] offsets
    cdef const uint8_t[::1] rules

    def __init__(self, dict rules):
        """`rules` has a `Rule` for each name in ASCII, and for every name above one."""
        names = sorted(rules, key=lambda name: (len(name), name))
        self.texts, self.rules = b"".join(names), bytes(map(rules.get, names))
        self.data = self.texts
        self.offsets = np.cumsum([0, *map(len, names)], dtype=np.int64)

    cdef int rule_of(self, const char* text, Py_ssize_t size) noexcept nogil:
        """-1 if no rule ends with this name."""
        cdef Py_ssize_t middle, order, low = 0, high = self.rules.shape[0]
        while low < high:
            middle = (low + high) // 2
            order = self.offsets[middle + 1] - self.offsets[middle] - size
            order = order or memcmp(self.data + self.offsets[middle], text, size)
            if not order:
                return self.rules[middle]
            if order < 0:
                low = middle + 1
            else:
                high = middle
        return -1

    cdef Py_ssize_t spell_domain(
        self, const uint8_t* name, Py_ssize_t size, char* text
    ) noexcept nogil:
        """The size of the text, which is 0 if the name is itself a suffix."""
        cdef Py_ssize_t depth, at = 0, labels = 0, suffix = 1
        cdef int rule
        while at < size and name[at]:
            at, labels = at + 1 + name[at], labels + 1
        for depth in range(1, labels + 1):
            rule = self.rule_of(text, spell_name(name, size, depth, True, text))
            if rule < 0:
                break
            if rule & EXCEPTION:
                suffix = depth - 1
                break
            if rule:
                suffix = depth + (rule & WILDCARD != 0)
        return spell_name(name, size, suffix + 1, True, text) if suffix < labels else 0

    def spell_domains(self, const uint8_t[:, :] names, const uint8_t[:] sizes, int32_t[::1] codes):
        """A dictionary of the names' domains. Code 0 stands for none."""
        cdef DictionaryBuilder texts = DictionaryBuilder()
        cdef char[4 * MAX_NAME] text
        cdef Py_ssize_t i, size
        if not names.shape[0] == codes.shape[0] == sizes.shape[0]:
            raise ValueError("the arrays differ in length")
        if names.shape[1] != MAX_NAME or names.strides[1] != 1:
            raise ValueError("the array of names has the wrong shape")
        with nogil:
            texts.code_of(<const uint8_t*>text, 0)
            for i in range(sizes.shape[0]):
                size = self.spell_domain(&names[i, 0], sizes[i], text)
                codes[i] = texts.code_of(<const uint8_t*>text, size)
        return texts
