// The arithmetic that the formula headers use, for one float.
//
// The formulas are templates over their number type. CUDA instantiates them with float and
// the CPU with the vectors of simd.h, which defines these same names. NVRTC has no standard
// library, so no header shared with CUDA includes one.
#pragma once

#ifdef __CUDACC__
#define FORMULA __device__ __forceinline__
#define UNROLLED _Pragma("unroll")
#else
#define FORMULA inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#endif

typedef long long int64;
typedef unsigned short bfloat;  // the upper half of a float: all of its range, and 8 bits
constexpr unsigned HALF_OF_LAST_BIT = 0x8000;

template <class T> FORMULA T constant(float value) { return value - T{}; }

FORMULA float lesser(float a, float b) { return a < b ? a : b; }
FORMULA float greater(float a, float b) { return a > b ? a : b; }
FORMULA float magnitude(float a) { return fabsf(a); }
FORMULA float round_down(float a) { return floorf(a); }
FORMULA float reciprocal(float a) { return 1.0f / a; }
FORMULA float inverse_root(float a) { return 1.0f / sqrtf(a); }
FORMULA float exponential(float a) { return expf(lesser(greater(a, -80.0f), 80.0f)); }
FORMULA float logarithm(float a) { return logf(a); }
FORMULA bool any_lane(bool condition) { return condition; }
