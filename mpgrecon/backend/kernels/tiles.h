// Square tiles of voxel columns: the unit of work and of cache reuse in the CPU projectors.
#pragma once

#include <algorithm>
#include <memory>
#include <type_traits>
#include <vector>

#include "simd.h"

#include "footprint.h"

struct Corner {
    int x, y;
    Corner operator+(Corner other) const { return {x + other.x, y + other.y}; }
};

// Voxels are listed in 4 x 4 patches, so that one vector's shadows lie close together.
template <int Side> struct Tile {
    static constexpr int SIZE = Side * Side;
    alignas(64) float x[SIZE], y[SIZE];
    alignas(64) float solved[SIZE];  // 1, or 0 outside the grid or the radius
    int64 offset[SIZE];              // of the column's first slice in the volume

    Tile(const Layout& g, Corner corner) {
        int stand_in = 0;
        for (int n = 0; n < SIZE; ++n) {
            const int patch = n / 16;
            const int ix = corner.x + patch % (Side / 4) * 4 + n % 4;
            const int iy = corner.y + patch / (Side / 4) * 4 + n % 16 / 4;
            x[n] = g.x0 + ix * g.dx;
            y[n] = g.y0 + iy * g.dy;
            solved[n] = is_solved(g, ix, iy);
            offset[n] = ((int64)iy * g.nx + ix) * g.nz;
            if (solved[n]) stand_in = n;
        }
        // A voxel that is left out may lie behind the source. It borrows a harmless position.
        for (int n = 0; n < SIZE; ++n)
            if (!solved[n]) x[n] = x[stand_in], y[n] = y[stand_in];
    }

    // The tiles that hold a solved voxel, along a Hilbert curve: any run of them is compact.
    static std::vector<Corner> corners(const Layout& g) {
        std::vector<Corner> found;
        int side = Side;
        while (side < std::max(g.nx, g.ny)) side *= 2;
        walk(g, {0, 0}, {side, 0}, {0, side}, found);
        return found;
    }

  private:
    // Through the square with the edges a and b from `start`, to the far end of a.
    static void walk(const Layout& g, Corner start, Corner a, Corner b,
                     std::vector<Corner>& found) {
        const Corner far = start + a + b,
                     corner{std::min(start.x, far.x), std::min(start.y, far.y)};
        if (corner.x >= g.nx || corner.y >= g.ny) return;
        if (abs(a.x + a.y) == Side) {
            for (int k = 0; k < SIZE; ++k)
                if (is_solved(g, corner.x + k % Side, corner.y + k / Side))
                    return found.push_back(corner);
            return;
        }
        a = {a.x / 2, a.y / 2}, b = {b.x / 2, b.y / 2};
        walk(g, start, b, a, found);
        walk(g, start + b, a, b, found);
        walk(g, start + a + b, a, b, found);
        walk(g, start + a + a + b, {-b.x, -b.y}, {-a.x, -a.y}, found);
    }
};

inline int ceiling(int count, int divisor) { return (count + divisor - 1) / divisor; }

// The size of blocks of at most `most` views, as even as may be, of which each thread gets as many.
inline int views_per_block(int views, int threads, int most) {
    return ceiling(views, threads * ceiling(views, threads * most));
}

// Going back, a thread takes a few neighbouring tiles at a time, which read the same columns.
inline int tiles_at_a_time(size_t tiles, int threads) {
    return std::clamp((int)tiles / (16 * threads), 1, 4);
}

// At least `size` floats with any content, for the calling thread until it calls again. They are
// kept, since a projection is called again and again, and fresh pages would slow it by a tenth.
// Each page lands on the NUMA node of the thread that touches it first.
inline float* scratch(int64 size) {
    thread_local std::unique_ptr<Buffer> kept;
    thread_local int64 held = 0;
    if (size > held) kept.reset(), kept = std::make_unique<Buffer>(held = size, Buffer::UNTOUCHED);
    return kept->data();
}

// Runs of floats a fixed distance apart.
struct Strips {
    float* data;
    int64 stride;
    FORMULA float* operator[](int64 n) const { return data + n * stride; }
    Strips from(int first) const { return {data + first, stride}; }
};

// `lines` strips for each of several views.
struct Panels {
    float* data;
    int lines;
    int64 stride;
    Strips operator[](int view) const { return {data + view * lines * stride, stride}; }
};

// Calls `body` with the first of the unrolled sizes that is at least `size`, else with 0.
template <int... Sizes, class Body> FORMULA void with_unrolled(int size, Body body) {
    const bool found =
        ((size <= Sizes && (body(std::integral_constant<int, Sizes>{}), true)) || ...);
    if (!found) body(std::integral_constant<int, 0>{});
}

// Calls `body` with `size` if that is one of Sizes and `Wanted`, else with 0. Narrower
// vectors have longer loops, and gain too little for the time that these take to compile.
template <bool Wanted, int... Sizes, class Body> FORMULA void with_exact(int size, Body body) {
    if constexpr (Wanted && LANES == 16)
        if (((size == Sizes && (body(std::integral_constant<int, Sizes>{}), true)) || ...)) return;
    body(std::integral_constant<int, 0>{});
}

// For a lambda whose arguments must stay constants. The compiler would leave a long one out of
// line.
#define INLINED __attribute__((always_inline))

// Calls `body` with a copy of the layout whose branches the compiler can resolve.
template <class Body> FORMULA void with_fixed_branches(const Layout& g, Body body) {
    with_unrolled<FLAT, ARC>(
        g.detector == PARALLEL ? ARC + 1 : g.detector, [&](auto detector) INLINED {
            Layout fixed = g;
            fixed.detector = detector;
            with_unrolled<1>(g.interpolate ? 1 : 2, [&](auto interpolate) INLINED {
                fixed.interpolate = interpolate;
                if (detector != PARALLEL && g.flying)
                    fixed.flying = 1, body(fixed);
                else
                    fixed.flying = 0, body(fixed);
            });
        });
}

// Scans of a few independent rows, which would leave vectors along z almost empty: parallel.cpp
// where it suits, and planar.cpp for the rest.
bool suits_sweeps(const Layout& g);
typedef void Projection(const Layout& g, const View* views, const float* from, float* to,
                        int threads);
Projection forward_sweeps, adjoint_sweeps, forward_planar, adjoint_planar;
