/* Adding the matrices of cells to the entries of a sparse matrix. */
#include <stdint.h>

/* An array (cells, points, m), with steps between cells and between points that may be zero. */
typedef struct {
    const double *data;
    int64_t cell, point;
} table;

static inline __attribute__((always_inline)) void
add(const int64_t m, int64_t cells, int64_t points, const double *restrict factors, const table rows,
    const table columns, const int32_t *restrict slots, double *restrict entries)
{
    for (int64_t e = 0; e < cells; e++, factors += points)
        for (int64_t a = 0; a < m; a++, slots += m) {
            double sums[m];
            for (int64_t b = 0; b < m; b++)
                sums[b] = 0;
            for (int64_t p = 0; p < points; p++) {
                const double left = factors[p] * rows.data[e * rows.cell + p * rows.point + a];
                const double *right = columns.data + e * columns.cell + p * columns.point;
#pragma GCC unroll 4
                for (int64_t b = 0; b < m; b++)
                    sums[b] += left * right[b];
            }
#pragma GCC unroll 4
            for (int64_t b = 0; b < m; b++)
                entries[slots[b]] += sums[b];
        }
}

/* entries[slots[e, a, b]] += sum over p of factors[e, p] rows[e, p, a] columns[e, p, b]. */
void add_products(int64_t m, int64_t cells, int64_t points, const double *factors, const table *rows,
                  const table *columns, const int32_t *slots, double *entries)
{
    if (m == 3)
        add(3, cells, points, factors, *rows, *columns, slots, entries);
    else if (m == 4)
        add(4, cells, points, factors, *rows, *columns, slots, entries);
    else
        add(m, cells, points, factors, *rows, *columns, slots, entries);
}
