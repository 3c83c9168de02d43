// Spreading points onto the non-uniform FFT's periodic grids: a block for each chunk of a series.
//
// A thread takes neighbouring points and keeps their sums in registers while the cell stays the
// same, so a busy series makes few additions and a sparse one makes them far apart. They go to a
// tile in shared memory; only points beyond the tile, which are sparse, go straight to the grid.

constexpr int TILE = 2048, DEGREE = 11;

template <int WIDTH>
HELPER void spread(const double* x, const real* weights, const i64* starts, const i64* counts,
                   const i64* work, const double* table, i64 size, real* grids) {
    __shared__ real tile[TILE], offsets[STAGED], masses[STAGED], powers[WIDTH / 2][DEGREE + 1];
    __shared__ int cells[STAGED];
    __shared__ double scratch[THREADS];
    const Chunk chunk(work, blockIdx.x, starts, counts);
    real* const grid = grids + chunk.series * size;
    const auto on_grid = [=](i64 cell) { return grid + (cell + size - WIDTH / 2 + 1) % size; };

    double lowest = NEVER;
    for (int k = threadIdx.x; k < chunk.size; k += THREADS) {
        const double position = x[chunk.first + k] * size;
        const int cell = (int)most<i64>(least((i64)position, size - 1), 0);
        cells[staged(k)] = cell;
        offsets[staged(k)] = (real)(2 * (position - cell) - 1);
        masses[staged(k)] = weights[chunk.first + k];
        lowest = least(lowest, (double)cell);
    }
    for (int k = threadIdx.x; k < TILE; k += THREADS) tile[k] = 0;
    for (int k = threadIdx.x; k < WIDTH / 2 * (DEGREE + 1); k += THREADS)
        powers[k / (DEGREE + 1)][k % (DEGREE + 1)] = (real)table[k];
    const int origin = (int)reduce(lowest, scratch, [](double a, double b) { return least(a, b); });

    real sums[WIDTH] = {};
    const int first = threadIdx.x * ITEMS, stop = least(first + ITEMS, chunk.size);
#pragma unroll 1
    for (int k = first; k < stop; ++k) {
        const int cell = cells[staged(k)];
        const real u = offsets[staged(k)], z = u * u, mass = masses[staged(k)];
#pragma unroll
        for (int j = 0; j < WIDTH / 2; ++j) {  // mirrored cells share an odd and an even part
            const volatile real* p = powers[j];  // a broadcast read; 72 registers would spill
            real odd = 0, even = 0;
#pragma unroll
            for (int n = 0; n < DEGREE; n += 2) {
                odd = odd * z + p[n];
                even = even * z + p[n + 1];
            }
            sums[j] += (even + u * odd) * mass;
            sums[WIDTH - 1 - j] += (even - u * odd) * mass;
        }
        if (k + 1 < stop && cells[staged(k + 1)] == cell) continue;
        const bool near = cell - origin + WIDTH <= TILE;
#pragma unroll
        for (int j = 0; j < WIDTH; ++j) {
            if (near) atomicAdd(tile + (cell - origin + j), sums[j]);
            else atomicAdd(on_grid((i64)cell + j), sums[j]);
            sums[j] = 0;
        }
    }
    __syncthreads();
    for (int k = threadIdx.x; k < TILE; k += THREADS)
        if (tile[k] != 0) atomicAdd(on_grid((i64)origin + k), tile[k]);
}

#define SPREAD(name, WIDTH)                                                                  \
    KERNEL name(IN(double) x, IN(real) weights, IN(i64) starts, IN(i64) counts, IN(i64) work, \
                IN(double) table, i64 size, real* grids) {                                   \
        spread<WIDTH>(x, weights, starts, counts, work, table, size, grids);                 \
    }

SPREAD(spread_fine, 12)
SPREAD(spread_coarse, 8)
