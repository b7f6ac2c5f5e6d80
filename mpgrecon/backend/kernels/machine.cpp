// What this processor can do.
#include <omp.h>

#include "simd.h"

// LLVM's runtime reads its environment at the first call to it, and GCC's when it is loaded.
EXPORT int start_openmp() { return omp_get_max_threads(); }

// The widest instructions, as an index of INSTRUCTION_SETS in cpu.py. Only the portable build is
// safe to ask.
EXPORT int vector_level() {
#if defined(__aarch64__)
    return 3;
#elif defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                   __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")
               ? 2
               : 1;
#else
    return 0;
#endif
}

// Runs independent multiply-adds from registers alone, for the benchmarks to measure the
// machine's peak. Writes how many it ran, and a sum that keeps them from being optimised away.
EXPORT void multiply_adds(int64 rounds, float* count_and_sum, int threads) {
    constexpr int CHAINS = 12;
    float total = 0;
#pragma omp parallel num_threads(threads) reduction(+ : total)
    {
        floats chains[CHAINS];
        for (int k = 0; k < CHAINS; ++k) chains[k] = lane_numbers() + (float)k;
        for (int64 round = 0; round < rounds; ++round)
#pragma GCC unroll 12
            for (int k = 0; k < CHAINS; ++k) chains[k] = chains[k] * 0.5f + 1.5f;
        for (int k = 0; k < CHAINS; ++k) total += greatest_lane(chains[k]);
    }
    count_and_sum[0] = (float)rounds * CHAINS * LANES * threads;
    count_and_sum[1] = total;
}
