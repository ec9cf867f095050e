/* The fused update on the CPU. operands.py has the formula, and cpu.py defines ROUNDS_ONCE. */
#include <math.h>
#include <stdint.h>
#include <string.h>

static inline uint16_t updated(uint16_t weight, float kept, float value, float column, int32_t noise) {
    uint32_t bits = (uint32_t)weight << 16;
    float exact;
    memcpy(&exact, &bits, 4);
    exact = ROUNDS_ONCE ? fmaf(value, column, exact * kept) : exact * kept + value * column;
    memcpy(&bits, &exact, 4);
    return (bits + (noise & 0xFFFF)) >> 16;
}

/* One matrix, in which the entries of a row are adjacent. */
void update_rows(uint16_t *restrict weight, const float *values, const int64_t *slots, const float *rows,
                 const float *kept, const float *columns, const int32_t *row_noise, const int32_t *column_noise,
                 int64_t height, int64_t width, int64_t rank, int64_t weight_stride, int64_t values_stride) {
    for (int64_t i = 0; i < height; i++, weight += weight_stride) {
        const float *own = values + (slots ? slots[i] : i) * values_stride;
        const float keep = kept ? kept[i] : 1, row = rows[i];
        for (int64_t start = 0; start < width; start += rank) {
            const int64_t end = start + rank < width ? start + rank : width;
            for (int64_t j = start; j < end; j++)
                weight[j] = updated(weight[j], keep, own[j - start] * row, columns[j],
                                    row_noise[i] + column_noise[j]);
        }
    }
}

/* One matrix, in which the entries of a column are adjacent. It takes no slots. */
void update_columns(uint16_t *restrict weight, const float *values, const int64_t *slots, const float *rows,
                    const float *kept, const float *columns, const int32_t *row_noise, const int32_t *column_noise,
                    int64_t height, int64_t width, int64_t rank, int64_t weight_stride, int64_t values_stride) {
    for (int64_t j = 0; j < width; j++, weight += weight_stride) {
        const float *own = values + j % rank * values_stride;
        for (int64_t i = 0; i < height; i++)
            weight[i] = updated(weight[i], kept ? kept[i] : 1, own[i] * rows[i], columns[j],
                                row_noise[i] + column_noise[j]);
    }
}
