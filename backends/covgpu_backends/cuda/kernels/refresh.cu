// Refresh time is sequential within a window. Few assets get a thread a window, and many a block.

// A series' first time past `now`, or NEVER. Galloping keeps a busy series logarithmic.
HELPER double next_time(const double* times, i64& cursor, i64 stop, double now) {
    i64 step = 1;
    while (cursor + step <= stop && times[cursor + step - 1] <= now) {
        cursor += step;
        step *= 2;
    }
    cursor = past(times, cursor, least(cursor + step - 1, stop), now);
    return cursor < stop ? times[cursor] : NEVER;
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
    double now = -NEVER;
    i64 length = 0;
    while (true) {
        double latest = -NEVER;
#pragma unroll
        for (int i = 0; i < NARROW; ++i)
            if (stop[i] >= 0) latest = most(latest, next_time(times, cursor[i], stop[i], now));
        if (latest == NEVER || latest == -NEVER) break;
        grid[window * capacity + length++] = now = latest;
    }
    lengths[window] = length;
    for (i64 g = length; g < capacity; ++g) grid[window * capacity + g] = length ? now : 0;
}

KERNEL refresh_wide(IN(double) times, i64* cursors, IN(i64) stops, IN(i64) counts,
                    i64, i64 width, i64 capacity, double* grid, i64* lengths) {
    __shared__ double scratch[THREADS];
    const i64 window = blockIdx.x;
    double now = -NEVER;
    i64 length = 0;
    while (true) {
        double latest = -NEVER;
        for (i64 s = window * width + threadIdx.x; s < (window + 1) * width; s += THREADS) {
            if (!counts[s]) continue;
            i64 cursor = cursors[s];
            latest = most(latest, next_time(times, cursor, stops[s], now));
            cursors[s] = cursor;
        }
        latest = reduce(latest, scratch, [](double a, double b) { return most(a, b); });
        if (latest == NEVER || latest == -NEVER) break;
        if (threadIdx.x == 0) grid[window * capacity + length] = latest;
        now = latest;
        ++length;
    }
    if (threadIdx.x == 0) lengths[window] = length;
    for (i64 g = length + threadIdx.x; g < capacity; g += THREADS)
        grid[window * capacity + g] = length ? now : 0;
}
