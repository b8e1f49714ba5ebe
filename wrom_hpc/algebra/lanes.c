/* Sparse matrices on 8 interleaved vectors, one in each lane of the vector unit.
 *
 * A matrix is this rank's rows. Its values are shared by the lanes, or `wide`, with one for each.
 * Columns from `own` on are ghosts: copies of other ranks' entries, in an array of their own.
 * The file is compiled twice: with REAL as double, and as float. */
#include <stdint.h>
#include <string.h>

#define LANES 8
#define INLINE static inline __attribute__((always_inline))

/* GCC keeps a vector that is wider than a register in memory, so the lanes come in parts. */
#if defined(__AVX512F__)
#define PART_BYTES (LANES * sizeof(REAL))
#elif defined(__AVX__)
#define PART_BYTES 32
#else
#define PART_BYTES 16
#endif
#define PARTS (int)(LANES * sizeof(REAL) / PART_BYTES)
#define EACH_PART _Pragma("GCC unroll 4") for (int j = 0; j < PARTS; j++)

typedef REAL part __attribute__((vector_size(PART_BYTES), aligned(sizeof(REAL))));
typedef struct {
    part at[PARTS];
} lanes;

typedef struct {
    int64_t rows, own, wide;
    const int32_t *starts, *columns;
    const int32_t *diagonals; /* square matrices: where each row's diagonal is stored */
    const uint8_t *bordering; /* whether a row has ghosts */
    const REAL *values;
    REAL *inverses; /* square matrices: the smoother's reciprocal diagonal */
    lanes *ghosts;
} matrix;

/* Entry k times part j of a vector. Every caller has a constant `wide`. */
#define TIMES(values, k, x) (wide ? ((const lanes *)(values))[k].at[j] * (x) : (values)[k] * (x))

INLINE lanes *column(const matrix a, int64_t k, const lanes *x)
{
    return a.columns[k] < a.own ? (lanes *)x + a.columns[k] : a.ghosts + (a.columns[k] - a.own);
}

/* Row i times x. Few rows have ghosts, and the others are spared the question. */
INLINE void row_sum(const int wide, const matrix a, int64_t i, const lanes *x, part sum[PARTS])
{
    part odd[PARTS];
    EACH_PART sum[j] = odd[j] = (part){0};
    int64_t k = a.starts[i];
    const int64_t end = a.starts[i + 1];
    if (__builtin_expect(a.bordering[i], 0)) {
        for (; k < end; k++)
            EACH_PART sum[j] += TIMES(a.values, k, column(a, k, x)->at[j]);
        return;
    }
    if ((end - k) & 1) {
        EACH_PART odd[j] = TIMES(a.values, k, x[a.columns[k]].at[j]);
        k++;
    }
    for (; k < end; k += 2) {
        EACH_PART sum[j] += TIMES(a.values, k, x[a.columns[k]].at[j]);
        EACH_PART odd[j] += TIMES(a.values, k + 1, x[a.columns[k + 1]].at[j]);
    }
    EACH_PART sum[j] += odd[j];
}

INLINE void product(const int wide, const matrix a, const lanes *x, const lanes *base, REAL sign,
                    lanes *y)
{
    for (int64_t i = 0; i < a.rows; i++) {
        part sum[PARTS];
        row_sum(wide, a, i, x, sum);
        EACH_PART y[i].at[j] = base ? base[i].at[j] + sign * sum[j] : sum[j];
    }
}

INLINE void restricted(const int wide, const matrix a, const matrix p, const lanes *b,
                       const lanes *x, lanes *y)
{
    for (int64_t i = 0; i < a.rows; i++) {
        part rest[PARTS];
        row_sum(wide, a, i, x, rest);
        EACH_PART rest[j] = b[i].at[j] - rest[j];
        const int64_t end = p.starts[i + 1];
        const int bordering = p.bordering[i];
        for (int64_t k = p.starts[i]; k < end; k++) {
            lanes *const target = bordering ? column(p, k, y) : y + p.columns[k];
            const REAL value = p.values[k];
            EACH_PART target->at[j] += value * rest[j];
        }
    }
}

/* y += P^T (b - A x), in one pass. Other ranks' parts of it are added to P's ghosts. */
void restrict_residual(const matrix *a, const matrix *p, const lanes *b, const lanes *x, lanes *y)
{
    a->wide ? restricted(1, *a, *p, b, x, y) : restricted(0, *a, *p, b, x, y);
}

/* y = A x, or base + sign A x. */
void multiply(const matrix *a, const lanes *x, const lanes *base, double sign, lanes *y)
{
    a->wide ? product(1, *a, x, base, sign, y) : product(0, *a, x, base, sign, y);
}

/* y = sum_q theta_q A_q x. The entries of all A_q lie side by side, each with its q in `terms`. */
void multiply_sum(const matrix *a_, const int32_t *terms, const lanes *theta, const lanes *x,
                  lanes *y)
{
    const matrix a = *a_;
    for (int64_t i = 0; i < a.rows; i++) {
        part sum[PARTS] = {0};
        const int bordering = a.bordering[i];
        for (int64_t k = a.starts[i]; k < a.starts[i + 1]; k++) {
            const lanes *const source = bordering ? column(a, k, x) : x + a.columns[k];
            EACH_PART sum[j] += a.values[k] * theta[terms[k]].at[j] * source->at[j];
        }
        EACH_PART y[i].at[j] = sum[j];
    }
}

/* Some rows of `count` matrices, whose values lie `stride` apart, times x. A row of x has `width`
 * blocks of lanes, and one of y has those for each matrix. */
void multiply_rows(int64_t rows, const int64_t *starts, const int32_t *columns, int64_t count,
                   int64_t stride, const REAL *values, int64_t width, const lanes *x, lanes *y)
{
    for (int64_t i = 0; i < rows; i++)
        for (int64_t m = 0; m < count; m++)
            for (int64_t block = 0; block < width; block++, y++) {
                const REAL *a = values + m * stride;
                part sum[PARTS] = {0};
                for (int64_t k = starts[i]; k < starts[i + 1]; k++)
                    EACH_PART sum[j] += a[k] * x[columns[k] * width + block].at[j];
                EACH_PART y->at[j] = sum[j];
            }
}

INLINE void relax(const int wide, const matrix a, const lanes *b, int64_t i, lanes *x)
{
    part sum[PARTS];
    row_sum(wide, a, i, x, sum);
    EACH_PART x[i].at[j] += TIMES(a.inverses, i, b[i].at[j] - sum[j]);
}

INLINE void gauss_seidel(const int wide, const matrix a, const lanes *b, int direction, lanes *x)
{
    for (int64_t i = 0; direction == 0 && i < a.rows; i++) {
        part rest[PARTS];
        EACH_PART rest[j] = b[i].at[j];
        for (int32_t k = a.starts[i]; k < a.diagonals[i]; k++)
            if (a.columns[k] < a.own)
                EACH_PART rest[j] -= TIMES(a.values, k, x[a.columns[k]].at[j]);
        EACH_PART x[i].at[j] = TIMES(a.inverses, i, rest[j]);
    }
    for (int64_t i = 0; direction > 0 && i < a.rows; i++)
        relax(wide, a, b, i, x);
    for (int64_t i = a.rows - 1; direction < 0 && i >= 0; i--)
        relax(wide, a, b, i, x);
}

/* One Gauss-Seidel sweep on A x = b: forward (1), backward (-1), or forward from zero (0). */
void sweep(const matrix *a, const lanes *b, int direction, lanes *x)
{
    a->wide ? gauss_seidel(1, *a, b, direction, x) : gauss_seidel(0, *a, b, direction, x);
}

/* Ghosts lag behind in a sweep. It converges all the same if the diagonal D is raised by E with
 * D + 2 E above the sum of the sizes of the row's ghost entries. */
void invert_diagonal(const matrix *a)
{
    const int64_t width = a->wide ? LANES : 1;
    for (int64_t i = 0; i < a->rows; i++) {
        double lagging[LANES] = {0};
        for (int64_t k = a->starts[i]; k < a->starts[i + 1]; k++)
            for (int64_t lane = 0; a->columns[k] >= a->own && lane < width; lane++)
                lagging[lane] += __builtin_fabs(a->values[k * width + lane]);
        for (int64_t lane = 0; lane < width; lane++) {
            const int64_t k = a->diagonals[i];
            const double diagonal = k < a->starts[i + 1] ? a->values[k * width + lane] : 0;
            const double excess = lagging[lane] - 0.6 * diagonal;
            a->inverses[i * width + lane] =
                diagonal > 0 ? 1 / (diagonal + (excess > 0 ? excess / 2 : 0)) : 0;
        }
    }
}

/* The incomplete factors, without fill, of this rank's block of a wide matrix. L has a diagonal of
 * ones, and that of U goes to `inverses`. `places` has room for a number for each row. */
void factorise(const matrix *a_, lanes *factors, int32_t *places)
{
    const matrix a = *a_;
    lanes *const inverses = (lanes *)a.inverses;
    memcpy(factors, a.values, a.starts[a.rows] * sizeof(lanes));
    memset(places, -1, a.rows * sizeof(int32_t));
    for (int64_t i = 0; i < a.rows; i++) {
        for (int32_t k = a.starts[i]; k < a.starts[i + 1]; k++)
            if (a.columns[k] < a.own)
                places[a.columns[k]] = k;
        for (int32_t k = a.starts[i]; k < a.diagonals[i]; k++) {
            const int32_t row = a.columns[k];
            if (row >= a.own)
                continue;
            EACH_PART factors[k].at[j] *= inverses[row].at[j];
            for (int32_t l = a.diagonals[row] + 1; l < a.starts[row + 1]; l++)
                if (a.columns[l] < a.own && places[a.columns[l]] >= a.starts[i])
                    EACH_PART factors[places[a.columns[l]]].at[j] -=
                        factors[k].at[j] * factors[l].at[j];
        }
        const int has_diagonal = places[i] >= a.starts[i];
        for (int64_t lane = 0; lane < LANES; lane++) {
            const REAL pivot = has_diagonal ? ((const REAL *)(factors + places[i]))[lane] : 0;
            a.inverses[i * LANES + lane] = pivot != 0 ? 1 / pivot : 0;
        }
    }
}

/* x = (L U)^-1 b, which may be b itself. It is also added to `sum`, if there is one. */
void substitute(const matrix *a_, const lanes *factors, const lanes *b, lanes *x, lanes *sum)
{
    const matrix a = *a_;
    for (int64_t i = 0; i < a.rows; i++) {
        lanes rest = b[i];
        for (int32_t k = a.starts[i]; k < a.diagonals[i]; k++)
            if (a.columns[k] < a.own)
                EACH_PART rest.at[j] -= factors[k].at[j] * x[a.columns[k]].at[j];
        x[i] = rest;
    }
    for (int64_t i = a.rows - 1; i >= 0; i--) {
        lanes rest = x[i];
        for (int32_t k = a.starts[i + 1] - 1; k > a.diagonals[i]; k--)
            if (a.columns[k] < a.own)
                EACH_PART rest.at[j] -= factors[k].at[j] * x[a.columns[k]].at[j];
        EACH_PART x[i].at[j] = rest.at[j] * ((const lanes *)a.inverses)[i].at[j];
        if (sum)
            EACH_PART sum[i].at[j] += x[i].at[j];
    }
}

/* From double precision to REAL and back, times a scale. The cap keeps the rows of Dirichlet dofs
 * finite, whose diagonal is 1 in any units. */
void round_off(int64_t n, const double *restrict x, double scale, REAL *restrict y)
{
    for (int64_t i = 0; i < n * LANES; i++)
        y[i] = scale * x[i] > 1e30 ? 1e30 : scale * x[i];
}

void extend(int64_t n, const REAL *restrict x, double scale, double *restrict y)
{
    for (int64_t i = 0; i < n * LANES; i++)
        y[i] = scale * x[i];
}

/* values = sum_q theta_q times row q of a sparse table. */
void combine(int64_t terms, const int64_t *starts, const int32_t *slots, const REAL *shares,
             const lanes *theta, int64_t count, lanes *values)
{
    memset(values, 0, count * sizeof(lanes));
    for (int64_t q = 0; q < terms; q++)
        for (int64_t k = starts[q]; k < starts[q + 1]; k++)
            EACH_PART values[slots[k]].at[j] += shares[k] * theta[q].at[j];
}

typedef struct {
    const int64_t *starts;
    const int32_t *columns;
    void *values;
} sparse_rows;

/* Zero the sums of row i, and note which of them each of its columns has. */
INLINE void begin_row(const sparse_rows a, int64_t i, int32_t *places, lanes *sums)
{
    for (int32_t k = 0; k < a.starts[i + 1] - a.starts[i]; k++) {
        places[a.columns[a.starts[i] + k]] = k;
        EACH_PART sums[k].at[j] = (part){0};
    }
}

/* coarse = R A P, whose pattern is c's. A has its first `own` values in `fine`, and those of other
 * ranks' rows in a. R A has the pattern of `half`, whose values hold one row at a time. */
void coarsen(int64_t rows, int64_t own, const sparse_rows *r_, const sparse_rows *a_,
             const sparse_rows *half_, const sparse_rows *p_, const sparse_rows *c_,
             int32_t *restrict places, const lanes *fine, lanes *coarse)
{
    const sparse_rows r = *r_, a = *a_, half = *half_, p = *p_, c = *c_;
    for (int64_t i = 0; i < rows; i++) {
        lanes *const row = half.values, *const result = coarse + c.starts[i];
        begin_row(half, i, places, row);
        for (int64_t k = r.starts[i]; k < r.starts[i + 1]; k++) {
            const REAL weight = ((const REAL *)r.values)[k];
            const int64_t start = a.starts[r.columns[k]], end = a.starts[r.columns[k] + 1];
            const lanes *value = start < own ? fine + start : (lanes *)a.values + (start - own);
            for (int64_t l = start; l < end; l++, value++) {
                lanes *const sum = row + places[a.columns[l]];
                EACH_PART sum->at[j] += weight * value->at[j];
            }
        }
        begin_row(c, i, places, result);
        for (int64_t k = half.starts[i]; k < half.starts[i + 1]; k++) {
            const lanes value = row[k - half.starts[i]];
            for (int64_t l = p.starts[half.columns[k]]; l < p.starts[half.columns[k] + 1]; l++) {
                const REAL weight = ((const REAL *)p.values)[l];
                lanes *const sum = result + places[p.columns[l]];
                EACH_PART sum->at[j] += weight * value.at[j];
            }
        }
    }
}

void dot(int64_t n, const lanes *x, const lanes *y, lanes *result)
{
    part sum[PARTS] = {0};
    for (int64_t i = 0; i < n; i++)
        EACH_PART sum[j] += x[i].at[j] * y[i].at[j];
    EACH_PART result->at[j] = sum[j];
}

/* y = a x + b y + c z. */
void mix(int64_t n, double a, const lanes *x, double b, lanes *y, double c, const lanes *z)
{
    for (int64_t i = 0; i < n; i++)
        EACH_PART y[i].at[j] = (REAL)a * x[i].at[j] + (REAL)b * y[i].at[j] + (REAL)c * z[i].at[j];
}

/* Between `count` rows of length n and lanes, each times its scale. Spare lanes are zero. */
void interleave(int64_t n, int64_t count, const double *rows, const double *scales, double *x)
{
    for (int64_t i = 0; i < n; i++)
        for (int64_t lane = 0; lane < LANES; lane++)
            x[i * LANES + lane] = lane < count ? scales[lane] * rows[lane * n + i] : 0;
}

void separate(int64_t n, int64_t count, const double *x, const double *scales, double *rows)
{
    for (int64_t start = 0; start < n; start += 256)
        for (int64_t lane = 0; lane < count; lane++)
            for (int64_t i = start; i < n && i < start + 256; i++)
                rows[lane * n + i] = scales[lane] * x[i * LANES + lane];
}
