/* Searches 16 bytes at once. In each result, bit i stands for byte i. */

#include <stdint.h>
#include <string.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

typedef uint8_t Block __attribute__((vector_size(16)));

/* `limit` is the end of the buffer, and bytes past it read as zeros. */
static inline Block block_at(const uint8_t *at, const uint8_t *limit) {
    Block block;
    if (__builtin_expect(limit - at >= 16, 1)) {
        memcpy(&block, at, 16);
    } else {
        uint8_t padded[16] = {0};
        if (at < limit)
            memcpy(padded, at, limit - at);
        memcpy(&block, padded, 16);
    }
    return block;
}

static inline uint64_t bits_of(Block matches) {
#ifdef __SSE2__
    return (uint32_t)_mm_movemask_epi8((__m128i)matches);
#else
    uint64_t bits = 0;
    for (int i = 0; i < 16; i++)
        bits |= (uint64_t)(matches[i] & 1) << i;
    return bits;
#endif
}

static inline uint64_t equal_to(Block block, uint8_t byte) { return bits_of((Block)(block == byte)); }

static inline uint64_t differing(Block first, Block second) { return bits_of((Block)(first != second)); }

static inline uint64_t not_digits(Block block) { return bits_of((Block)(block - '0' > 9)); }

/* What ends a plain run in a JSON string: a quote, a backslash or a control character. */
static inline uint64_t string_stops(Block block) {
    return bits_of((Block)((block == '"') | (block == '\\') | (block < 0x20)));
}
