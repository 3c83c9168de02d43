// The step Gram: a block for each chunk of a row's ticks and each tile of columns.
//
// For each column, the times within the chunk's span are copied to shared memory, if they fit, and
// searched there. A block ends with one atomic addition an entry.
//
// If `mirrored`, rows and columns are the same series, and only the slower of a pair searches. It
// gets the transposed entry by parts: each step of its own function, times the busier's weights
// from then on. `later` holds those, summed over the slots after each.

constexpr int COLUMNS = 16, KNOTS = 1280, PARTS = 8;

KERNEL step_gram(IN(double) times, IN(real) weights, IN(real) at, IN(real) after, IN(real) later,
                 IN(i64) row_starts, IN(i64) row_counts, IN(i64) column_starts,
                 IN(i64) column_counts, IN(i64) work, i64 rows, i64 columns, i64 mirrored,
                 double* out) {
    __shared__ i64 knots[KNOTS], lows[COLUMNS], highs[COLUMNS];
    __shared__ real sums[2][THREADS], parts[2][COLUMNS][PARTS];
    const i64 tiles = (columns + COLUMNS - 1) / COLUMNS, left = blockIdx.x % tiles * COLUMNS;
    const Chunk chunk(work, blockIdx.x / tiles, row_starts, row_counts);
    const i64 leftmost = chunk.series / rows * columns + left;
    const int width = (int)least<i64>(COLUMNS, columns - left), lane = threadIdx.x;

    if (lane < width) {  // from the column's last time at the first probe, to that at the last
        const i64 column = leftmost + lane, start = column_starts[column];
        const i64 count = column_counts[column], spare = count - row_counts[chunk.series];
        lows[lane] = highs[lane] = 0;
        if (count && (!mirrored || spare > 0 || (!spare && column >= chunk.series))) {
            const i64 opens = ordinal(times[chunk.first]);
            const i64 closes = ordinal(times[chunk.first + chunk.size - 1]);
            lows[lane] = most(past(times, start, start + count, opens) - 1, start);
            highs[lane] = most(past(times, start, start + count, closes), start + 1);
        }
    }
    __syncthreads();

    for (int c = 0; c < width; ++c) {
        const i64 low = lows[c], count = highs[c] - low;
        if (!count) continue;
        const bool fits = count <= KNOTS;  // a far busier column is searched where it lies
        for (int k = lane; fits && k < count; k += THREADS) knots[k] = ordinal(times[low + k]);
        __syncthreads();
        real direct = 0, transposed = 0;
#pragma unroll 1
        for (int k = lane; k < chunk.size; k += THREADS) {
            const i64 slot = chunk.first + k, now = ordinal(times[slot]);
            const i64 passed = fits ? past(knots, 0, (int)count, now) : past(times + low, (i64)0, count, now);
            const i64 knot = low + most<i64>(passed - 1, 0);
            const bool tie = (fits ? knots[knot - low] : ordinal(times[knot])) == now;
            if (passed) direct += weights[slot] * (tie ? at[knot] : after[knot]);
            if (!mirrored) continue;
            const real before = chunk.position + k ? after[slot - 1] : 0;
            transposed += (after[slot] - before) * later[knot];
            if (tie || !passed) transposed += ((tie ? at[slot] : after[slot]) - before) * weights[knot];
        }
        sums[0][lane] = direct;
        sums[1][lane] = transposed;
        __syncthreads();
        if (lane < 2 * PARTS) {
            real total = 0;
            for (int k = lane % PARTS; k < THREADS; k += PARTS) total += sums[lane / PARTS][k];
            parts[lane / PARTS][c][lane % PARTS] = total;
        }
    }
    __syncthreads();
    const int side = lane / COLUMNS, c = lane % COLUMNS;
    if (side > mirrored || c >= width || highs[c] == lows[c] || (side && leftmost + c == chunk.series)) return;
    real total = 0;
#pragma unroll
    for (int k = 0; k < PARTS; ++k) total += parts[side][c][k];
    const i64 entry = side ? (leftmost + c) * columns + chunk.series % rows : chunk.series * columns + left + c;
    atomicAdd(out + entry, (double)total);
}
