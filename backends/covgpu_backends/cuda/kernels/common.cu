// Shared by every kernel. The launcher defines `real`, THREADS and CHUNK.
//
// Offsets are 64-bit. Blocks are one-dimensional, of THREADS threads. There are no warp
// intrinsics and no dynamic shared memory, so the same source runs under the CPU's sanitizers.

typedef long long i64;

// Asking for four resident blocks, and no more, leaves registers enough that nothing spills.
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 4) void
#define HELPER __device__ __forceinline__
#define IN(type) const type* __restrict__

constexpr int ITEMS = CHUNK / THREADS;
constexpr double NEVER = 1.7976931348623157e308;

// A thread that walks its own ITEMS neighbours would share a bank with others, but for this gap.
constexpr int STAGED = CHUNK + THREADS;
HELPER int staged(int slot) { return slot + slot / ITEMS; }

template <class T> HELPER T least(T a, T b) { return a < b ? a : b; }
template <class T> HELPER T most(T a, T b) { return a > b ? a : b; }

HELPER i64 thread_number() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

// The first index in [low, high) whose sorted value is past the query, or high.
template <class T, class Index> HELPER Index past(const T* values, Index low, Index high, T query) {
    while (low < high) {
        const Index middle = low + (high - low) / 2;
        if (values[middle] <= query) low = middle + 1;
        else high = middle;
    }
    return low;
}

HELPER i64 series_of(const i64* starts, i64 series, i64 slot) {
    return past(starts, (i64)1, series, slot) - 1;
}

// Every thread gets the block's result, and `scratch` is free again on return.
template <class Join> HELPER double reduce(double value, double* scratch, Join join) {
    scratch[threadIdx.x] = value;
    __syncthreads();
    for (unsigned half = THREADS / 2; half; half /= 2) {
        if (threadIdx.x < half)
            scratch[threadIdx.x] = join(scratch[threadIdx.x], scratch[threadIdx.x + half]);
        __syncthreads();
    }
    value = scratch[0];
    __syncthreads();
    return value;
}

// One entry of the launcher's table of chunks: up to CHUNK neighbouring slots of one series.
struct Chunk {
    i64 series, position, first;
    int size;

    HELPER Chunk(const i64* work, i64 entry, const i64* starts, const i64* counts)
        : series(work[2 * entry]), position(work[2 * entry + 1]), first(starts[series] + position),
          size((int)least<i64>(CHUNK, counts[series] - position)) {}
};
