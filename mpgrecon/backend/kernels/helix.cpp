// Helical FBP's backprojection on the CPU, vectorised along z.
#include "tiles.h"

#include "helix.h"

namespace {

// One direction's rays through one voxel column, in one half turn.
struct Pass {
    const float* rows;
    float first_row, step;  // the row index at slice 0, and its growth per slice
};

struct Mean {
    floats sum = splat(0), weight = splat(0);
};

template <int Windows>
FORMULA floats interpolate(const float* rows, int count, float beyond, ints index, floats rest) {
    const floats low = lookup<Windows>(rows, index),
                 next_low = lookup<Windows>(rows + count, index);
    const floats high = lookup<Windows>(rows + 1, index),
                 next_high = lookup<Windows>(rows + count + 1, index);
    const floats below = low + beyond * (next_low - low),
                 above = high + beyond * (next_high - high);
    return below + rest * (above - below);
}

FORMULA void add(const Layout& g, const Pass& pass, float beyond, int z, bool outside, Mean& mean) {
    const float lowest = pass.first_row + pass.step * z;
    if (!outside && (lowest > g.rows || lowest + pass.step * LANES < -1)) return;
    const floats row = lowest + pass.step * lane_numbers();
    const floats weight = row_weight(g, row, outside);
    const floats kept = lesser(greater(row, 0.0f), g.rows - 1.0f);
    const int opening = (int)lesser(greater(lowest, 0.0f), g.rows - 1.0f);
    const ints index = to_ints(kept) - opening;
    mean.weight += weight;
    mean.sum +=
        weight * (pass.step < 1.999f
                      ? interpolate<2>(pass.rows + opening, g.rows, beyond, index, fraction(kept))
                      : interpolate<0>(pass.rows + opening, g.rows, beyond, index, fraction(kept)));
}

}  // namespace

// volume += the sum over directions of the weighted mean over half turns.
// `data` must be followed by 64 readable floats.
EXPORT void backproject_helix(Layout g, int half_turns, const View* views, const float* sources,
                              const float* data, float* volume, int threads) {
    typedef Tile<8> ColumnTile;
    const auto corners = ColumnTile::corners(g);
#pragma omp parallel num_threads(threads)
    {
        std::vector<Pass> passes;
#pragma omp for schedule(dynamic)
        for (size_t t = 0; t < corners.size(); ++t) {
            const ColumnTile tile(g, corners[t]);
            for (int v = 0; v < g.views; ++v)
                for (int n = 0; n < ColumnTile::SIZE; ++n) {
                    if (!tile.solved[n]) continue;
                    const Crossing c = crossing(g, views[v], tile.x[n], tile.y[n]);
                    passes.clear();
                    for (int turn = 0; turn < half_turns; ++turn) {
                        const int64 ray = ((int64)v * half_turns + turn) * g.columns + c.column;
                        if (greater(sources[ray], sources[ray + 1]) > NOT_MEASURED) continue;
                        const float source =
                            sources[ray] + c.beyond * (sources[ray + 1] - sources[ray]);
                        const float step = rows_per_slice(g, c, turn);
                        passes.push_back({data + ray * g.rows,
                                          g.axis_row - 0.5f + (0.5f - source) * step, step});
                    }
                    float* column = volume + tile.offset[n];
                    for (int z = 0; z < g.nz && !passes.empty(); z += LANES) {
                        Mean seen, any;
                        for (const Pass& pass : passes) add(g, pass, c.beyond, z, false, seen);
                        if (any_lane(seen.weight < UNSEEN)) {
                            for (const Pass& pass : passes) add(g, pass, c.beyond, z, true, any);
                            seen.sum = seen.weight < UNSEEN ? any.sum : seen.sum;
                            seen.weight = seen.weight < UNSEEN ? any.weight : seen.weight;
                        }
                        const floats mean = seen.sum * reciprocal(greater(seen.weight, 1e-30f));
                        store_within(column, z, g.nz, load_within(column, z, g.nz) + mean);
                    }
                }
        }
    }
}
