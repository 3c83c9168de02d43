// The step Gram: a block for each chunk of a row's ticks and each tile of columns.
//
// The chunk stays in registers. For each column, the few times that lie within the chunk's span
// are copied to shared memory and searched there. A block ends with one atomic addition a column.

constexpr int COLUMNS = 16, KNOTS = 2048;

KERNEL step_gram(IN(double) times, IN(real) weights, IN(real) at, IN(real) after,
                 IN(i64) row_starts, IN(i64) row_counts, IN(i64) column_starts,
                 IN(i64) column_counts, IN(i64) work, i64 rows, i64 columns, double* out) {
    __shared__ double knots[KNOTS];
    __shared__ real sums[COLUMNS][THREADS + 1];
    __shared__ i64 lows[COLUMNS], highs[COLUMNS];
    const i64 tiles = (columns + COLUMNS - 1) / COLUMNS, left = blockIdx.x % tiles * COLUMNS;
    const Chunk chunk(work, blockIdx.x / tiles, row_starts, row_counts);
    const i64 leftmost = chunk.series / rows * columns + left;
    const int width = (int)least<i64>(COLUMNS, columns - left), lane = threadIdx.x;

    double now[ITEMS];
    real weight[ITEMS];
#pragma unroll
    for (int k = 0; k < ITEMS; ++k) {
        const int probe = k * THREADS + lane;
        now[k] = probe < chunk.size ? times[chunk.first + probe] : -NEVER;
        weight[k] = probe < chunk.size ? weights[chunk.first + probe] : 0;
    }
    if (lane < width) {  // from the column's last time at the first probe, to that at the last
        const i64 start = column_starts[leftmost + lane];
        const i64 stop = start + column_counts[leftmost + lane];
        lows[lane] = most(past(times, start, stop, times[chunk.first]) - 1, start);
        highs[lane] = past(times, start, stop, times[chunk.first + chunk.size - 1]);
    }
    __syncthreads();

    for (int c = 0; c < width; ++c) {
        const i64 low = lows[c], count = highs[c] - low;
        const bool fits = count <= KNOTS;  // a far busier column is searched where it lies
        for (int k = lane; fits && k < count; k += THREADS) knots[k] = times[low + k];
        __syncthreads();
        real total = 0;
#pragma unroll
        for (int k = 0; k < ITEMS; ++k) {
            const i64 passed = fits ? past(knots, 0, (int)count, now[k])
                                    : past(times + low, (i64)0, count, now[k]);
            if (!passed) continue;
            const i64 knot = low + passed - 1;
            const double then = fits ? knots[passed - 1] : times[knot];
            total += weight[k] * (then == now[k] ? at[knot] : after[knot]);
        }
        sums[c][lane] = total;
        __syncthreads();
    }
    if (lane < width) {
        double total = 0;
        for (int k = 0; k < THREADS; ++k) total += sums[lane][k];
        atomicAdd(out + chunk.series * columns + left + lane, total);
    }
}
