/* What every generated kernel starts with. The kernel defines `real`, LANES and DEPTH first. */
#include <tgmath.h>
#include <stdint.h>

typedef real vec __attribute__((vector_size(LANES * sizeof(real))));

/* A [settings, seeds, steps, ...] tensor. A stride is 0 along an axis that is shared. */
typedef struct { real *data; int64_t setting_stride, seed_stride, step_stride; } strided;

/* A scalar or a vector, as a vector. Subtracting zero changes no bit. */
#define SPREAD(x) ((x) - (vec){0})
#define EACH(f, a) ({ vec a_ = SPREAD(a), r_; \
    for (int l_ = 0; l_ < LANES; l_++) r_[l_] = f(a_[l_]); r_; })
#define EACH2(f, a, b) ({ vec a_ = SPREAD(a), b_ = SPREAD(b), r_; \
    for (int l_ = 0; l_ < LANES; l_++) r_[l_] = f(a_[l_], b_[l_]); r_; })
#define TEST(a, op, b) (-__builtin_convertvector(SPREAD(a) op SPREAD(b), vec))
/* Without `volatile`, gcc 12 vectorises the two casts into none. */
#define NARROWED(x) ({ volatile float f_ = (x); f_; })
#define SINGLE(x) EACH(NARROWED, x)

#define SELECT(mask, yes, no) \
    ((vec)(((mask) & (__typeof__(mask))(yes)) | (~(mask) & (__typeof__(mask))(no))))

static inline vec choose(vec test, vec yes, vec no) { return SELECT(test != 0, yes, no); }

/* As in torch, NaN wins, and a remainder takes the divisor's sign. */
static inline vec larger(vec a, vec b) { return SELECT((a > b) | (a != a), a, b); }
static inline vec smaller(vec a, vec b) { return SELECT((a < b) | (a != a), a, b); }
static inline real modulo(real a, real b) {
    real r = fmod(a, b);
    return r != 0 && (r < 0) != (b < 0) ? r + b : r;
}

static inline void running_sum(vec *row, int n) { for (int i = 1; i < n; i++) row[i] += row[i - 1]; }
static inline void running_max(vec *row, int n) {
    for (int i = 1; i < n; i++) row[i] = larger(row[i - 1], row[i]);
}

/* Batcher's odd-even merge network: the same comparisons in every lane. */
static inline void sort_down(vec *row, int n) {
    for (int p = 1; p < n; p *= 2)
        for (int k = p; k; k /= 2)
            for (int j = k & (p - 1); j + k < n; j += 2 * k)
                for (int i = j; i < j + k && i + k < n; i++)
                    if ((i ^ (i + k)) < 2 * p) {
                        vec a = row[i], b = row[i + k];
                        __typeof__(a > b) first = a > b;
                        row[i] = SELECT(first, a, b), row[i + k] = SELECT(first, b, a);
                    }
}

/* Points each lane at its trajectory's row. Spare lanes repeat the last trajectory. */
static inline void locate(real **rows, strided a, int64_t tile, int64_t settings, int64_t total) {
    for (int l = 0; l < DEPTH * LANES; l++) {
        int64_t k = tile * DEPTH * LANES + l;
        if (k >= total) k = total - 1;
        rows[l] = a.data + k % settings * a.setting_stride + k / settings * a.seed_stride;
    }
}

static inline void gather(vec *to, real **rows, int64_t from, int count) {
    for (int d = 0; d < DEPTH; d++, to += count, rows += LANES)
        for (int i = 0; i < count; i++) to[i] = GATHER(rows, from + i);
}

static inline void scatter(real **rows, const vec *from, int count) {
    for (int l = 0; l < DEPTH * LANES; l++)
        for (int i = 0; i < count; i++) rows[l][i] = from[l / LANES * count + i][l % LANES];
}
