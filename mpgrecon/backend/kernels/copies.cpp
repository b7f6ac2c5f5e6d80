// Copies of whole arrays on the CPU, which would otherwise be left to one thread.
#include <algorithm>

#include "simd.h"

namespace {
constexpr int64 PIECE = 4096, BLOCK = 32;
}

// target[n] = source[indices[n]], or zeros without a source. The threads share the lines as in
// elementwise.cpp, so each page lands on the NUMA node whose thread will work on it.
EXPORT void take_lines(int lines, int64 length, const int* indices, const float* source,
                       float* target, int threads) {
#pragma omp parallel for collapse(2) schedule(static) num_threads(threads)
    for (int64 line = 0; line < lines; ++line)
        for (int64 at = 0; at < length; at += PIECE) {
            const size_t bytes = std::min(PIECE, length - at) * sizeof(float);
            float* to = target + line * length + at;
            source ? memcpy(to, source + indices[line] * length + at, bytes) : memset(to, 0, bytes);
        }
}

// target (columns, rows) = the transpose of source (rows, columns).
EXPORT void transpose(int64 rows, int64 columns, const float* source, float* target, int threads) {
#pragma omp parallel for collapse(2) schedule(static) num_threads(threads)
    for (int64 left = 0; left < columns; left += BLOCK)
        for (int64 top = 0; top < rows; top += BLOCK)
            for (int64 column = left; column < std::min(left + BLOCK, columns); ++column)
                for (int64 row = top; row < std::min(top + BLOCK, rows); ++row)
                    target[column * rows + row] = source[row * columns + column];
}
