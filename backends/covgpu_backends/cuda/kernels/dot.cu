// Each series' sum of x[m] * y[m + lag]: a block a chunk, and one atomic addition a block.

KERNEL dot(IN(real) x, IN(real) y, IN(i64) starts, IN(i64) counts, IN(i64) work, i64 lag,
           double* out) {
    __shared__ double scratch[THREADS];
    const Chunk chunk(work, blockIdx.x, starts, counts);
    double total = 0;
    for (int k = threadIdx.x; k < chunk.size; k += THREADS)
        total += (double)x[chunk.first + k] * y[chunk.first + k + lag];
    total = reduce(total, scratch, [](double a, double b) { return a + b; });
    if (threadIdx.x == 0) atomicAdd(out + chunk.series, total);
}
