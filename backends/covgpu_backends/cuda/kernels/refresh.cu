// Refresh time is sequential within a window. Few assets get a thread a window, and many a block.

// A series' first time past `now`, as an ordinal, or NEVER. Galloping keeps a busy series logarithmic.
HELPER i64 next_time(const double* times, i64& cursor, i64 stop, i64 now) {
    i64 step = 1;
    while (cursor + step <= stop && ordinal(times[cursor + step - 1]) <= now) {
        cursor += step;
        step *= 2;
    }
    cursor = past(times, cursor, least(cursor + step - 1, stop), now);
    return cursor < stop ? ordinal(times[cursor]) : NEVER;
}

constexpr int NARROW = 8;

KERNEL refresh_narrow(IN(double) times, i64* cursors, IN(i64) stops, IN(i64) counts,
                      i64 windows, i64 width, i64 capacity, double* grid, i64* lengths) {
    const i64 window = thread_number();
    if (window >= windows) return;
    i64 cursor[NARROW], stop[NARROW];
#pragma unroll
    for (int i = 0; i < NARROW; ++i) {
        const bool used = i < width && counts[window * width + i];
        cursor[i] = used ? cursors[window * width + i] : -1;
        stop[i] = used ? stops[window * width + i] : -1;
    }
    i64 now = -NEVER;
    i64 length = 0;
    while (true) {
        i64 latest = -NEVER;
#pragma unroll
        for (int i = 0; i < NARROW; ++i)
            if (stop[i] >= 0) latest = most(latest, next_time(times, cursor[i], stop[i], now));
        if (latest == NEVER || latest == -NEVER) break;
        grid[window * capacity + length++] = time_of(now = latest);
    }
    lengths[window] = length;
    for (i64 g = length; g < capacity; ++g) grid[window * capacity + g] = length ? time_of(now) : 0;
}

KERNEL refresh_wide(IN(double) times, i64* cursors, IN(i64) stops, IN(i64) counts,
                    i64, i64 width, i64 capacity, double* grid, i64* lengths) {
    __shared__ i64 scratch[THREADS];
    const i64 window = blockIdx.x;
    i64 now = -NEVER;
    i64 length = 0;
    while (true) {
        i64 latest = -NEVER;
        for (i64 s = window * width + threadIdx.x; s < (window + 1) * width; s += THREADS) {
            if (!counts[s]) continue;
            i64 cursor = cursors[s];
            latest = most(latest, next_time(times, cursor, stops[s], now));
            cursors[s] = cursor;
        }
        latest = reduce(latest, scratch, [](i64 a, i64 b) { return most(a, b); });
        if (latest == NEVER || latest == -NEVER) break;
        if (threadIdx.x == 0) grid[window * capacity + length] = time_of(latest);
        now = latest;
        ++length;
    }
    if (threadIdx.x == 0) lengths[window] = length;
    for (i64 g = length + threadIdx.x; g < capacity; g += THREADS)
        grid[window * capacity + g] = length ? time_of(now) : 0;
}
