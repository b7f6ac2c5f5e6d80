// The projector pair for scans of a few independent rows, vectorised across the plane.
#include "domains.h"

namespace {

typedef Tile<16> PlaneTile;
constexpr int TILE = PlaneTile::SIZE;
constexpr int ADJOINT_VIEWS = 128;
constexpr int SPARE_COLUMNS = 2 * LANES;

struct PlaneShadows {
    alignas(64) float left[TILE], right[TILE], amplitude[TILE];  // relative to `column`
    alignas(64) int column[TILE];                                // the first one touched
    int columns;                                                 // the most that a shadow touches

    __attribute__((flatten)) void cast(const Layout& layout, const View view,
                                       const PlaneTile& tile) {
        with_fixed_branches(layout, [&](const Layout& g) {
            floats reach = splat(0);
            for (int n = 0; n < TILE; n += LANES) {
                const auto f = footprint(g, view, load(tile.x + n), load(tile.y + n));
                const floats cell = round_down(f.left);
                store(left + n, f.left - cell), store(right + n, f.right - cell);
                store(amplitude + n, f.amplitude), store(column + n, to_ints(cell));
                reach = greater(reach, f.right - cell);
            }
            columns = (int)ceilf(greatest_lane(reach));
        });
    }
};

// Lanes may hit the same column, so a vector cannot be added to the detector. Instead each
// voxel adds its weights in four columns to a slot of four floats at its first column.
// Whole, aligned slots forward from store to load without stalling.
void scatter(const PlaneShadows& s, const float* values, quad* slots, int last_slot) {
    alignas(64) quad shares[TILE];
    alignas(64) int slot[TILE];
    for (int k = 0; k < s.columns; k += 4) {
        for (int n = 0; n < TILE; n += LANES) {
            const floats value = load(values + n) * load(s.amplitude + n);
            const floats left = load(s.left + n), right = load(s.right + n);
            floats weights[4], edge = greater(left, (float)k);
            for (int i = 0; i < 4; ++i) {
                weights[i] = value * greater(lesser(right, k + i + 1.0f) - edge, 0.0f);
                edge = splat(k + i + 1.0f);
            }
            transpose_quads(weights);
            for (int i = 0; i < 4; ++i) store((float*)(shares + n) + i * LANES, weights[i]);
            const ints wanted = load(s.column + n) + k;
            store(slot + n, (wanted < last_slot ? wanted : ints{} + last_slot) * (int)sizeof(quad));
        }
        // Voxels far apart follow each other, so that few additions wait for the one before.
        for (int lane = 0; lane < LANES; ++lane) {
            const quad* share = shares + lane % 4 * (LANES / 4) + lane / 4;
#pragma GCC unroll 16
            for (int n = 0; n < TILE; n += LANES)
                *(quad*)((char*)slots + slot[n + lane]) += share[n];
        }
    }
}

void gather(const PlaneShadows& s, const float* row, int last_column, float* sums) {
    const int columns = s.columns;
    for (int n = 0; n < TILE; n += LANES) {
        const floats left = load(s.left + n), right = load(s.right + n);
        const ints column = load(s.column + n);
        // A patch's shadows mostly fit a window around that of a voxel near its middle.
        const int opening = std::max(s.column[n + LANES / 2 - 2] - LANES, 0);
        const ints index = column - opening;
        floats sum = splat(0);
        if (columns < LANES && !any_lane(index & -2 * LANES)) {
            sum = (lesser(right, 1.0f) - left) * lookup<2>(row + opening, index);
            floats rest = right;
            for (int k = 1; k < columns; ++k) {
                rest -= 1.0f;
                sum += lesser(greater(rest, 0.0f), 1.0f) * lookup<2>(row + opening + k, index);
            }
        } else {
            for (int k = 0; k < columns; ++k) {
                const ints kept = column + k < last_column ? column + k : ints{} + last_column;
                sum += overlap(left, right, splat(k)) * lookup<0>(row, kept);
            }
        }
        store(sums + n, load(sums + n) + sum * load(s.amplitude + n));
    }
}

}  // namespace

void forward_planar(const Layout& g, const View* views, const float* volume, float* projections,
                    int threads) {
    const int stride = 4 * (g.columns + 1);  // a slot for each column, and a spare one
    Domains domains(PlaneTile::corners(g), g.views, g.rows, stride, threads);
#pragma omp parallel num_threads(threads)
    {
        PlaneShadows shadows;
        const Buffer values(TILE * g.rows);
        PartialSums partial = domains.partial();
        const auto project = [&](const Task& task) {
            for (Span& span : partial.spans) span.include(0, stride);
            for (const Corner* corner = task.tiles; corner < task.end; ++corner) {
                const PlaneTile tile(g, *corner);
                for (int z = 0; z < g.rows; ++z)
                    for (int n = 0; n < TILE; ++n)
                        values.data()[z * TILE + n] =
                            tile.solved[n] ? volume[tile.offset[n] + z] : 0;
                for (int v = 0; v < task.views.count; ++v) {
                    shadows.cast(g, views[task.views.first + v], tile);
                    for (int z = 0; z < g.rows; ++z)
                        scatter(shadows, values.data() + z * TILE, (quad*)partial.panels[v][z],
                                g.columns);
                }
            }
        };
        domains.run(partial, project, [&](int64 view, const Strips panel) {
            for (int z = 0; z < g.rows; ++z) {
                const quad* slots = (quad*)panel[z];
                float* row = projections + (view * g.rows + z) * g.columns;
                for (int column = 0; column < g.columns; ++column) {
                    float sum = 0;
                    for (int k = 0; k <= std::min(3, column); ++k) sum += slots[column - k][k];
                    row[column] = sum;
                }
            }
        });
    }
}

void adjoint_planar(const Layout& g, const View* views, const float* projections, float* volume,
                    int threads) {
    const auto corners = PlaneTile::corners(g);
    const int block = views_per_block(g.views, 1, ADJOINT_VIEWS);
    const int64 stride = g.columns + 2 * SPARE_COLUMNS;
    const Buffer lines(stride * g.rows * block);
    const int tiles = tiles_at_a_time(corners.size(), threads);
#pragma omp parallel num_threads(threads)
    {
        PlaneShadows shadows;
        const Buffer sums(TILE * g.rows);
        for (int first = 0; first < g.views; first += block) {
            const int count = std::min(block, g.views - first);
#pragma omp for
            for (int line = 0; line < count * g.rows; ++line)
                std::copy_n(projections + ((int64)first * g.rows + line) * g.columns, g.columns,
                            lines.data() + line * stride);
#pragma omp for schedule(dynamic, tiles)
            for (size_t t = 0; t < corners.size(); ++t) {
                const PlaneTile tile(g, corners[t]);
                std::fill_n(sums.data(), TILE * g.rows, 0.0f);
                for (int v = 0; v < count; ++v) {
                    shadows.cast(g, views[first + v], tile);
                    for (int z = 0; z < g.rows && shadows.columns; ++z)
                        gather(shadows, lines.data() + (v * g.rows + z) * stride, g.columns,
                               sums.data() + z * TILE);
                }
                for (int z = 0; z < g.rows; ++z)
                    for (int n = 0; n < TILE; ++n)
                        if (tile.solved[n]) volume[tile.offset[n] + z] += sums.data()[z * TILE + n];
            }
        }
    }
}
