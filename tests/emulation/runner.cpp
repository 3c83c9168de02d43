// Runs the CUDA kernels on the CPU, for launches that arrive on standard input.
//
// KERNELS names the source, and TABLE lists its kernels. Each array gets an allocation of its exact
// size, for the address sanitizer. With REAL_THREADS, a block's threads are real ones, for the
// thread sanitizer; otherwise they are coroutines, which are far quicker. Blocks run in turn.

#include <atomic>
#include <barrier>
#include <bit>
#include <cmath>
#include <csetjmp>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <string>
#include <thread>
#include <ucontext.h>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static
#define __double_as_longlong(x) std::bit_cast<long long>(x)
#define __longlong_as_double(x) std::bit_cast<double>(x)
#define __fmul_rn(a, b) ((a) * (b))
#define __umul64hi(a, b) ((unsigned __int128)(a) * (b) >> 64)
#define sinpi(x) std::sin(M_PI * (x))
#define cospi(x) std::cos(M_PI * (x))

struct Index { unsigned x; };
thread_local Index threadIdx, blockIdx;
void __syncthreads();

template <class T> void atomicAdd(T* target, T value) {
    std::atomic_ref<T>(*target).fetch_add(value, std::memory_order_relaxed);
}

#include KERNELS

[[noreturn]] void fail(const std::string& why) {
    std::fprintf(stderr, "%s\n", why.c_str());
    std::_Exit(1);
}

#ifdef REAL_THREADS
std::barrier<>* gate;
void __syncthreads() { gate->arrive_and_wait(); }

void run_grid(unsigned blocks, const std::function<void()>& body) {
    std::barrier<> inner(THREADS), between(THREADS);
    gate = &inner;
    std::vector<std::jthread> threads;
    for (unsigned t = 0; t < THREADS; ++t)
        threads.emplace_back([&, t] {
            for (threadIdx.x = t, blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
                body();
                between.arrive_and_wait();
            }
        });
}
#else
enum { WAITING = 1, FINISHED };
std::jmp_buf scheduler, places[THREADS];
const std::function<void()>* current;

void yield(int state) {
    if (!_setjmp(places[threadIdx.x])) _longjmp(scheduler, state);
}
void __syncthreads() { yield(WAITING); }

void coroutine() {
    for (yield(FINISHED);; yield(FINISHED)) (*current)();
}

void start_coroutines() {
    static char stacks[THREADS][1 << 16];
    static ucontext_t context;
    for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) {
        getcontext(&context);
        context.uc_stack = {stacks[threadIdx.x], 0, sizeof stacks[0]};
        makecontext(&context, coroutine, 0);
        if (!_setjmp(scheduler)) setcontext(&context);
    }
}

__attribute__((noinline)) bool resume_until_barrier() {
    switch (_setjmp(scheduler)) {
        case 0: _longjmp(places[threadIdx.x], 1);
        case WAITING: return true;
    }
    return false;
}

void run_grid(unsigned blocks, const std::function<void()>& body) {
    if (!current) start_coroutines();
    current = &body;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (unsigned waiting = THREADS; waiting;) {
            waiting = 0;
            for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x)
                waiting += resume_until_barrier();
            if (waiting % THREADS) fail("only some threads of a block reached a barrier");
        }
}
#endif

struct Argument {
    i64 type, bytes;  // type is NumPy's character code, negated for a scalar
    void* data;
    bool written;
};

template <class T> T unpack(Argument& argument) {
    using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
    const i64 code = std::is_same_v<Item, double> ? 'd' : std::is_same_v<Item, float> ? 'f' : 'l';
    if (argument.type != (std::is_pointer_v<T> ? code : -code)) fail("an argument has the wrong type");
    if constexpr (std::is_pointer_v<T>) {
        argument.written = !std::is_const_v<std::remove_pointer_t<T>>;
        return static_cast<T>(argument.data);
    } else {
        return *static_cast<T*>(argument.data);
    }
}

using Launch = std::function<void(unsigned, std::vector<Argument>&)>;

template <class... Types> Launch launcher(void (*kernel)(Types...)) {
    return [kernel](unsigned blocks, std::vector<Argument>& arguments) {
        if (arguments.size() != sizeof...(Types)) fail("wrong number of arguments");
        auto next = arguments.begin();
        const std::tuple<Types...> values{unpack<Types>(*next++)...};
        run_grid(blocks, [&] { std::apply(kernel, values); });
    };
}

void receive(void* data, size_t bytes) {
    if (bytes && std::fread(data, bytes, 1, stdin) != 1) std::_Exit(0);
}

int main() {
#define ENTRY(name) {#name, launcher(name)},
    const std::map<std::string, Launch> kernels{TABLE};
    while (true) {
        struct { char name[32]; i64 blocks, threads, count; } header;
        receive(&header, sizeof header);
        if (header.threads != THREADS || header.blocks < 1) fail("invalid launch configuration");
        std::vector<Argument> arguments(header.count);
        for (auto& argument : arguments) {
            receive(&argument, 2 * sizeof(i64));
            receive(argument.data = std::malloc(argument.bytes), argument.bytes);
        }
        kernels.at(header.name)(header.blocks, arguments);
        for (auto& argument : arguments) {
            std::fputc(argument.written, stdout);
            if (argument.written) std::fwrite(argument.data, 1, argument.bytes, stdout);
            std::free(argument.data);
        }
        std::fflush(stdout);
    }
}
