/* Counts the branches that compiled code takes. -fsanitize-coverage=trace-pc calls this at each. */

#include <stdint.h>

uint8_t fuzz_branches[1 << 16];
static uint16_t previous;

void __sanitizer_cov_trace_pc(void) {
    uint16_t here = (uintptr_t)__builtin_return_address(0) * 0x9E3779B97F4A7C15u >> 48;
    uint8_t *count = &fuzz_branches[here ^ previous];
    *count += *count < 255;
    previous = here >> 1;
}
