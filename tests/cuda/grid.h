// Runs CUDA source on the host, one block after another.
//
// Each thread of a block is a fibre with its own stack. __syncthreads() switches to the next
// fibre, so no thread passes a barrier before all have reached it, and a thread that skips a
// barrier is an error. Shared memory is static storage. Blocks take their threads in rising and
// falling order by turns, so that a missing barrier gives wrong numbers.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <functional>
#include <vector>

#define __global__ __attribute__((visibility("hidden")))
#define __shared__ static
#define __launch_bounds__(...)

static float __uint_as_float(unsigned bits) {
    float value;
    return memcpy(&value, &bits, sizeof value), value;
}
static unsigned __float_as_uint(float value) {
    unsigned bits;
    return memcpy(&bits, &value, sizeof bits), bits;
}

struct Index {
    unsigned x, y, z;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

// Saves the registers that a call must keep, and continues on another stack. swapcontext would
// do, but its system call makes it a hundred times slower.
extern "C" void switch_stack(void** from, void* to);
#if defined(__x86_64__)
asm(".text\nswitch_stack:\n"
    "push %rbp\npush %rbx\npush %r12\npush %r13\npush %r14\npush %r15\n"
    "mov %rsp, (%rdi)\nmov %rsi, %rsp\n"
    "pop %r15\npop %r14\npop %r13\npop %r12\npop %rbx\npop %rbp\nret\n");
#endif

namespace emulation {

enum Status { OK, BAD_SHAPE, DIVERGENT_BARRIER };
constexpr size_t STACK = 64 << 10, MOST_THREADS = 1024;

struct Fibre {
    void* stack_pointer;
    int barrier;  // the source line that it waits at, or 0 when it has returned
};
static void* scheduler;
static Fibre* current;
static const std::function<void()>* kernel;

static void wait_at(int line) {
    current->barrier = line;
    switch_stack(&current->stack_pointer, scheduler);
}

__attribute__((no_sanitize("address"))) static void enter() {
    (*kernel)();
    wait_at(0);
}

__attribute__((no_sanitize("address"))) static void* new_stack(size_t thread) {
    static char* stacks = (char*)aligned_alloc(64, STACK * MOST_THREADS);
    void** top = (void**)(stacks + STACK * (thread + 1));
    top[-2] = (void*)enter;
    return top - 8;  // six registers, the return address, and alignment
}

static Status run_block(bool has_barriers, bool backwards) {
    const unsigned count = blockDim.x * blockDim.y * blockDim.z;
    std::vector<Fibre> fibres(has_barriers ? count : 0);
    for (unsigned n = 0; n < fibres.size(); ++n) fibres[n].stack_pointer = new_stack(n);
    do {
        for (unsigned turn = 0; turn < count; ++turn) {
            const unsigned n = backwards ? count - 1 - turn : turn;
            threadIdx = {n % blockDim.x, n / blockDim.x % blockDim.y,
                         n / (blockDim.x * blockDim.y)};
            if (!has_barriers) {
                (*kernel)();
                continue;
            }
            current = &fibres[n];
            switch_stack(&scheduler, current->stack_pointer);
        }
        for (const Fibre& fibre : fibres)
            if (fibre.barrier != fibres[0].barrier) return DIVERGENT_BARRIER;
    } while (has_barriers && fibres[0].barrier);
    return OK;
}

static Status launch(const unsigned* shape, bool has_barriers, const std::function<void()>& body) {
    gridDim = {shape[0], shape[1], shape[2]}, blockDim = {shape[3], shape[4], shape[5]};
    if (!gridDim.x || !gridDim.y || !gridDim.z || gridDim.x > INT32_MAX || gridDim.y > 65535 ||
        gridDim.z > 65535 || blockDim.z > 64 || blockDim.x * blockDim.y * blockDim.z > MOST_THREADS)
        return BAD_SHAPE;
    kernel = &body;
    bool backwards = false;
    for (blockIdx.z = 0; blockIdx.z < gridDim.z; ++blockIdx.z)
        for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y)
            for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x)
                if (const Status status = run_block(has_barriers, backwards = !backwards))
                    return status;
    return OK;
}

// Like CUDA, takes a pointer to each argument's bytes and trusts that they fit the parameter.
template <class... Parameters, size_t... N>
void call(void (*function)(Parameters...), void** arguments, std::index_sequence<N...>) {
    function(*(Parameters*)arguments[N]...);
}

template <class... Parameters> int launch(void (*function)(Parameters...), const unsigned* shape,
                                          void** arguments, bool has_barriers) {
    return launch(shape, has_barriers,
                  [=] { call(function, arguments, std::index_sequence_for<Parameters...>{}); });
}

}  // namespace emulation

#define __syncthreads() emulation::wait_at(__LINE__)
#define LAUNCHER(name, has_barriers)                                        \
    extern "C" int launch_##name(const unsigned* shape, void** arguments) { \
        return emulation::launch(name, shape, arguments, has_barriers);     \
    }
