# The fields of lines that name them, as JSON does: a table of their names, and their cells.

from libc.stdint cimport int32_t, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memcmp, memcpy

from streampipe.formats.text._cells cimport RECORD, Cell, Cells, adopt
from streampipe.formats.text._spelling cimport ABSENT

cdef extern from *:
    bint swap_if_equal "__sync_bool_compare_and_swap"(Cell** place, Cell* old, Cell* new) nogil
    Cell* load "__atomic_load_n"(Cell** place, int order) nogil
    int ACQUIRE "__ATOMIC_ACQUIRE"

cdef enum:
    FIELDS = 1024
    LONGEST_NAME = 512
    SLOTS = 4 * FIELDS
    # Past this many fields, one has a cell for every line only once it is in a 16th of them.
    DENSE_FIELDS = 32
    RARITY = 16


cdef struct Field:
    uint8_t* name
    Py_ssize_t size
    Cell* cells  # for every line, or NULL
    Cell* few  # or else for the lines in `places`
    int32_t* places
    Py_ssize_t count


cdef struct Fields:
    Py_ssize_t rows
    int count, dense
    bint everything, out_of_memory
    uint8_t[256] initials  # of the names, so that most others need no hashing
    uint16_t[SLOTS] slots
    Field[FIELDS + 1] fields  # from 1


cdef inline uint8_t initial(const uint8_t* name, Py_ssize_t size) noexcept nogil:
    return <uint8_t>(name[0] + 37 * size) if size else 0


cdef inline int find_field(Fields* table, const uint8_t* name, Py_ssize_t size) noexcept nogil:
    """Its index, or 0 if it is not to be kept. Only with `everything` does the table change."""
    cdef uint64_t mixed = size
    cdef Py_ssize_t i
    cdef Field* field
    for i in range(size):
        mixed = mixed * 33 + name[i]
    cdef size_t slot = (mixed * 0x9E3779B97F4A7C15ULL >> 40) % SLOTS
    while table.slots[slot]:
        field = &table.fields[table.slots[slot]]
        if field.size == size and memcmp(field.name, name, size) == 0:
            return table.slots[slot]
        slot = (slot + 1) % SLOTS
    if not table.everything or table.count == FIELDS:
        return 0
    field = &table.fields[table.count + 1]
    field[0] = Field(<uint8_t*>malloc(size + 1), size, NULL, NULL, NULL, 0)
    if not field.name:
        table.out_of_memory = True
        return 0
    memcpy(field.name, name, size)
    table.initials[initial(name, size)] = True
    table.count += 1
    table.slots[slot] = table.count
    return table.count


cdef inline Cell* store(Fields* table, int index, Py_ssize_t row, Cell cell) noexcept nogil:
    """Returns the field's cells, if it has one for every line. Threads may share a dense field."""
    cdef Field* field = &table.fields[index]
    cdef Cell* cells = load(&field.cells, ACQUIRE)
    cdef Py_ssize_t i
    if not cells and index > table.dense and RARITY * (field.count + 1) < table.rows:
        table.out_of_memory |= not add_rare(field, row, cell)
        return NULL
    if not cells:
        cells = <Cell*>calloc(table.rows, sizeof(Cell))
        if not cells:
            table.out_of_memory = True
            return NULL
        for i in range(field.count):
            cells[field.places[i]] = field.few[i]
        if not swap_if_equal(&field.cells, NULL, cells):
            free(cells)
            cells = load(&field.cells, ACQUIRE)
    cells[row] = cell
    return cells


cdef inline bint add_rare(Field* field, Py_ssize_t row, Cell cell) noexcept nogil:
    cdef void* grown
    if field.count and field.places[field.count - 1] == row:
        field.count -= 1
    elif field.count & (field.count - 1) == 0:
        grown = realloc(field.few, (2 * field.count + 1) * sizeof(Cell))
        if not grown:
            return False
        field.few = <Cell*>grown
        grown = realloc(field.places, (2 * field.count + 1) * sizeof(int32_t))
        if not grown:
            return False
        field.places = <int32_t*>grown
    field.few[field.count], field.places[field.count] = cell, row
    field.count += 1
    return True


cdef inline dict take_cells(Fields* table, const uint8_t[::1] data, int32_t[::1] verdicts):
    """The cells of each field that has any, by its name."""
    cdef dict found = {}
    cdef int i
    if table.out_of_memory:
        raise MemoryError
    for i in range(1, table.count + 1):
        if table.fields[i].cells or table.fields[i].count:
            found[name_of(&table.fields[i])] = cells_of(
                &table.fields[i], data, verdicts, table.rows
            )
    return found


cdef inline void free_fields(Fields* table) noexcept:
    cdef int i
    for i in range(1, table.count + 1 if table else 0):
        free(table.fields[i].name)
        free(table.fields[i].cells)
        free(table.fields[i].few)
        free(table.fields[i].places)
    free(table)


cdef inline str name_of(const Field* field):
    return field.name[:field.size].decode("utf-8", "backslashreplace")


cdef inline Cells cells_of(
    Field* field, const uint8_t[::1] data, int32_t[::1] verdicts, Py_ssize_t rows
):
    cdef Cells made
    cdef Py_ssize_t i
    if field.cells:
        made, field.cells = adopt(data, field.cells, rows), NULL
        for i in range(rows):
            if verdicts[i] != RECORD:
                made.cells[i].tag = ABSENT
        return made
    import numpy as np

    made, field.few = adopt(data, field.few, field.count), NULL
    made.places = np.frombuffer((<char*>field.places)[:4 * field.count], np.int32)
    for i in range(field.count):
        if verdicts[field.places[i]] != RECORD:
            made.cells[i].tag = ABSENT
    return made
