// Spreading points onto the non-uniform FFT's periodic grids: a block for each chunk of a series.
//
// A thread takes neighbouring points and keeps their sums in registers while the cell stays the
// same, so a busy series makes few additions and a sparse one makes them far apart. They go to a
// tile in shared memory; only points beyond the tile, which are sparse, go straight to the grid.

constexpr int TILE = 12288 / sizeof(real), DEGREE = 11;

// Where x in [0, 1] falls on the grid. It is scaled in fixed point, which needs no double arithmetic.
struct Place {
    int cell;
    real offset;  // within the cell, from -1 to 1

    HELPER Place(double x, i64 size) {
        typedef unsigned long long u64;
        const i64 bits = __double_as_longlong(x), shift = 1022 - (bits >> 52);
        const u64 digits = (u64)bits << 11 | 1ull << 63;
        const u64 share = shift < 0 ? ~0ull : shift < 64 ? digits >> shift : 0, part = share * size;
        cell = (int)__umul64hi(share, size);
        if constexpr (sizeof(real) == 4) offset = (unsigned)(part >> 32) * 0x1p-31f - 1;
        else offset = part * 0x1p-63 - 1;
    }
};

template <int WIDTH>
HELPER void spread(const double* x, const real* weights, const i64* starts, const i64* counts,
                   const i64* work, const real* table, i64 size, real* grids) {
    __shared__ real tile[TILE], powers[WIDTH / 2][DEGREE + 1];
    __shared__ int scratch[THREADS];
    const Chunk chunk(work, blockIdx.x, starts, counts);
    real* const grid = grids + chunk.series * size;
    const auto on_grid = [=](int cell) {
        const int shifted = cell - WIDTH / 2 + 1, cells = (int)size;
        return grid + (shifted < 0 ? shifted + cells : shifted < cells ? shifted : shifted - cells);
    };
    x += chunk.first;
    weights += chunk.first;

    int lowest = (int)size;
    for (int k = threadIdx.x; k < chunk.size; k += THREADS) lowest = least(lowest, Place(x[k], size).cell);
    for (int k = threadIdx.x; k < TILE; k += THREADS) tile[k] = 0;
    for (int k = threadIdx.x; k < WIDTH / 2 * (DEGREE + 1); k += THREADS)
        powers[k / (DEGREE + 1)][k % (DEGREE + 1)] = table[k];
    const int origin = reduce(lowest, scratch, [](int a, int b) { return least(a, b); });

    real sums[WIDTH] = {};
    const int first = threadIdx.x * ITEMS, stop = least(first + ITEMS, chunk.size);
#pragma unroll 1
    for (int k = first; k < stop; ++k) {
        const auto [cell, u] = Place(x[k], size);  // the pass above left these in the cache
        const real z = u * u, mass = weights[k];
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
        if (k + 1 < stop && Place(x[k + 1], size).cell == cell) continue;
        const bool near = cell - origin + WIDTH <= TILE;
#pragma unroll
        for (int j = 0; j < WIDTH; ++j) {
            if (near) atomicAdd(tile + (cell - origin + j), sums[j]);
            else atomicAdd(on_grid(cell + j), sums[j]);
            sums[j] = 0;
        }
    }
    __syncthreads();
    for (int k = threadIdx.x; k < TILE; k += THREADS)
        if (tile[k] != 0) atomicAdd(on_grid(origin + k), tile[k]);
}

#define SPREAD(name, WIDTH)                                                                  \
    KERNEL name(IN(double) x, IN(real) weights, IN(i64) starts, IN(i64) counts, IN(i64) work, \
                IN(real) table, i64 size, real* grids) {                                     \
        spread<WIDTH>(x, weights, starts, counts, work, table, size, grids);                 \
    }

SPREAD(spread_fine, 12)
SPREAD(spread_coarse, 8)
