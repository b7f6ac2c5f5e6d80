// Square tiles of voxel columns: the unit of work and of cache reuse in the CPU projectors.
#pragma once

#include <algorithm>
#include <type_traits>
#include <vector>

#include "simd.h"

#include "footprint.h"

struct Corner {
    int x, y;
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

    // The tiles that hold a solved voxel, neighbours following each other in blocks of 4 x 4.
    static std::vector<Corner> corners(const Layout& g) {
        std::vector<Corner> found;
        for (int y = 0; y < g.ny; y += 4 * Side)
            for (int x = 0; x < g.nx; x += 4 * Side)
                for (int n = 0; n < 16; ++n) {
                    const Corner corner{x + n % 4 * Side, y + n / 4 * Side};
                    bool used = false;
                    for (int k = 0; k < SIZE && !used; ++k)
                        used = is_solved(g, corner.x + k % Side, corner.y + k / Side);
                    if (used) found.push_back(corner);
                }
        return found;
    }
};

// Going forward each thread owns whole views. This gives all threads as many blocks of views.
inline int views_per_block(int views, int threads, int most) {
    const int rounds = (views + threads * most - 1) / (threads * most);
    return (views + threads * rounds - 1) / (threads * rounds);
}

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

// Calls `body` with a copy of the layout whose branches the compiler can resolve.
template <class Body> FORMULA void with_fixed_branches(const Layout& g, Body body) {
    with_unrolled<FLAT, ARC>(g.detector == PARALLEL ? ARC + 1 : g.detector, [&](auto detector) {
        Layout fixed = g;
        fixed.detector = detector;
        with_unrolled<1>(g.interpolate ? 1 : 2, [&](auto interpolate) {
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
