// The segmented recurrence out[m] = gain * out[m - 1] + x[m], over the flat array as a whole.
//
// Each slot is an affine map, with no gain at the start of a series, and maps compose. One pass
// composes each tile, one block scans those, and a second pass applies what each tile inherits.

// A thread that walks its own ITEMS neighbours would share a bank with others, but for this gap.
constexpr int STAGED = CHUNK + THREADS;
HELPER int staged(int slot) { return slot + slot / ITEMS; }

struct Map { double gain, total; };

// No gain must forget what came before, and zero times NaN or infinity would not.
HELPER double applied(Map map, double value) { return map.gain ? map.gain * value + map.total : map.total; }

HELPER Map then(Map early, Map late) {
    return {early.gain && late.gain ? early.gain * late.gain : 0, applied(late, early.total)};
}

// The composition of all earlier threads' maps. The block's whole is left in maps[THREADS - 1].
HELPER Map preceding(Map own, Map* maps) {
    maps[threadIdx.x] = own;
    __syncthreads();
    for (unsigned reach = 1; reach < THREADS; reach *= 2) {
        if (threadIdx.x >= reach) own = then(maps[threadIdx.x - reach], own);
        __syncthreads();
        maps[threadIdx.x] = own;
        __syncthreads();
    }
    return threadIdx.x ? maps[threadIdx.x - 1] : Map{1, 0};
}

KERNEL scan_tiles(IN(real) x, IN(i64) starts, IN(i64) counts, IN(double) decay, i64 by_series,
                  i64 centre, i64 series, i64 size, i64 apply, double* carries, double* out) {
    __shared__ double totals[STAGED];
    __shared__ int sources[CHUNK];  // of each slot's gain, which would itself take twice the room
    __shared__ Map maps[THREADS];
    const i64 tile = blockIdx.x, base = tile * CHUNK;
    for (int k = threadIdx.x; k < CHUNK; k += THREADS) {
        const i64 slot = base + k, own = series_of(starts, series, slot);
        const i64 position = slot - starts[own];
        const bool used = position >= 0 && position < counts[own];
        sources[k % ITEMS * THREADS + k / ITEMS] = used && position ? (by_series ? own : k) : -1;
        totals[staged(k)] = used ? (double)x[slot] - (centre ? x[starts[own]] : 0) : 0;
    }
    __syncthreads();
    const int first = staged(threadIdx.x * ITEMS);
    const auto map_of = [&](int item) {
        const int source = sources[item * THREADS + threadIdx.x];
        return Map{source < 0 ? 0 : decay[(by_series ? 0 : base) + source], totals[first + item]};
    };
    Map run{1, 0};
    for (int k = 0; k < ITEMS; ++k) run = then(run, map_of(k));
    const Map before = preceding(run, maps);
    if (!apply) {
        if (threadIdx.x == 0) {
            carries[2 * tile] = maps[THREADS - 1].gain;
            carries[2 * tile + 1] = maps[THREADS - 1].total;
        }
        return;
    }
    double value = applied(before, carries[2 * tile + 1]);
    for (int k = 0; k < ITEMS; ++k) totals[first + k] = value = applied(map_of(k), value);
    __syncthreads();
    for (int k = threadIdx.x; k < CHUNK && base + k < size; k += THREADS)
        out[base + k] = totals[staged(k)];
}

// Replaces each tile's total with the value that enters it.
KERNEL scan_carries(double* carries, i64 tiles) {
    __shared__ Map maps[THREADS];
    double entering = 0;
    for (i64 base = 0; base < tiles; base += THREADS) {
        const i64 tile = base + threadIdx.x;
        const Map own = tile < tiles ? Map{carries[2 * tile], carries[2 * tile + 1]} : Map{1, 0};
        const Map before = preceding(own, maps);
        if (tile < tiles) carries[2 * tile + 1] = applied(before, entering);
        entering = applied(maps[THREADS - 1], entering);
        __syncthreads();
    }
}
