// Shared by every kernel. The launcher defines `real`, THREADS and CHUNK.
//
// Offsets are 64-bit. Blocks are one-dimensional, of THREADS threads. There are no warp
// intrinsics and no dynamic shared memory, so the same source runs under the CPU's sanitizers.

typedef long long i64;

// The resident blocks that half fill a multiprocessor, which bounds a thread's registers.
#if __CUDA_ARCH__ == 800 || __CUDA_ARCH__ == 900 || __CUDA_ARCH__ / 100 == 10
#define RESIDENT 8
#elif __CUDA_ARCH__ > 800
#define RESIDENT 6
#else
#define RESIDENT 4
#endif
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, RESIDENT) void
#define HELPER __device__ __forceinline__
#define IN(type) const type* __restrict__

constexpr int ITEMS = CHUNK / THREADS;
constexpr i64 NEVER = 0x7FFFFFFFFFFFFFFF;

template <class T> HELPER T least(T a, T b) { return a < b ? a : b; }
template <class T> HELPER T most(T a, T b) { return a > b ? a : b; }

HELPER i64 thread_number() { return (i64)blockIdx.x * THREADS + threadIdx.x; }

// An integer that sorts as a time does. Consumer cards compare doubles at 1/32 to 1/64 of the rate.
HELPER i64 ordinal(i64 value) { return value; }
HELPER i64 ordinal(double time) {
    const i64 bits = __double_as_longlong(time);
    return bits < 0 ? -(bits & NEVER) : bits;
}
HELPER double time_of(i64 key) { return __longlong_as_double(key < 0 ? -key | ~NEVER : key); }

// The first index in [low, high) whose sorted value is past the query's ordinal, or high.
template <class T, class Index> HELPER Index past(const T* values, Index low, Index high, i64 query) {
    while (low < high) {
        const Index middle = low + (high - low) / 2;
        if (ordinal(values[middle]) <= query) low = middle + 1;
        else high = middle;
    }
    return low;
}

HELPER i64 series_of(const i64* starts, i64 series, i64 slot) {
    return past(starts, (i64)1, series, slot) - 1;
}

// Every thread gets the block's result, and `scratch` is free again on return.
template <class T, class Join> HELPER T reduce(T value, T* scratch, Join join) {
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
