/* The first `count` words, at most 227, of the Mersenne Twister (MT19937) for each of many seeds.
   Seeding fills 624 words, but word i depends on the words i, i + 1 and i + 397 alone. */
#include <stdint.h>

#define AT_ONCE 64

void first_words(const int64_t *seeds, int64_t *out, int64_t total, int64_t count) {
    uint32_t state[624][AT_ONCE];
    for (int64_t first = 0; first < total; first += AT_ONCE) {
        int lanes = total - first < AT_ONCE ? total - first : AT_ONCE;
        for (int l = 0; l < AT_ONCE; l++) state[0][l] = l < lanes ? seeds[first + l] : 0;
        for (int i = 1; i < 397 + count; i++)
            for (int l = 0; l < AT_ONCE; l++)
                state[i][l] = 1812433253u * (state[i - 1][l] ^ state[i - 1][l] >> 30) + i;
        for (int l = 0; l < lanes; l++)
            for (int i = 0; i < count; i++) {
                uint32_t y = (state[i][l] & 0x80000000u) | (state[i + 1][l] & 0x7fffffffu);
                y = state[i + 397][l] ^ y >> 1 ^ (y & 1 ? 0x9908b0dfu : 0);
                y ^= y >> 11;
                y ^= y << 7 & 0x9d2c5680u;
                y ^= y << 15 & 0xefc60000u;
                out[(first + l) * count + i] = y ^ y >> 18;
            }
    }
}
