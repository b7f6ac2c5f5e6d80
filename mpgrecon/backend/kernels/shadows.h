// One view of one tile: the inner loops of the 3-D projector, vectorised along z and rows.
#pragma once

#include "tiles.h"

typedef Tile<8> ColumnTile;
constexpr int TILE = ColumnTile::SIZE;

// Room on both sides of every running sum, as far as the widest lookup reaches.
constexpr int MARGIN = 5 * LANES;
// Shadows up to this many detector columns wide have unrolled loops.
constexpr int UNROLLED_COLUMNS = 5;
constexpr int ANY_WINDOW = 0;
// The longest step that one vector of the source can serve. With a lane to spare, it serves both
// ends of the interpolation. That pays only with AVX-512, whose lookup in two vectors is as quick.
constexpr bool SPARE_LANE = LANES == 16;
constexpr float NARROW = 0.999f - SPARE_LANE / (LANES - 1.0f);

// A tile's footprints in one view, and how each column is resampled along z.
struct Shadows {
    // For one vector of targets: the source element where each voxel's window opens, and the
    // fraction by which the first target's upper edge comes after it.
    struct alignas(64) Openings {
        int element[TILE];
        float phase[TILE];
    };

    alignas(64) float left[TILE], right[TILE], amplitude[TILE];  // relative to `column`
    alignas(64) float weight[UNROLLED_COLUMNS][TILE];
    alignas(64) int column[TILE];  // the first detector column touched
    alignas(64) float start[TILE], step[TILE];
    int columns;     // the most detector columns that a shadow touches
    int windows;     // how many vectors of the source one vector of targets spans
    int first, end;  // the target elements touched; first is a multiple of LANES
    int source_size;
    bool starts_below_source;        // the running sum is then zero at the first edge
    std::vector<Openings> openings;  // [0] holds the lower edge of the first target

    explicit Shadows(int targets) : openings(targets / LANES + 2) {}

    // Returns false when the view does not see the tile. Going forward, view.source_slice
    // counts from the first of `sources` slices.
    template <bool Forward> bool cast(const Layout& layout, const View view, const ColumnTile& tile,
                                      int sources, int targets) {
        floats reach = splat(0), least = splat(1e9f), most = splat(0);
        with_fixed_branches(layout, [&](const Layout& g) INLINED {
            for (int n = 0; n < TILE; n += LANES) {
                const auto f = footprint(g, view, load(tile.x + n), load(tile.y + n));
                const auto z = Forward ? slices_to_rows(g, view, f.rows_per_slice)
                                       : rows_to_slices(g, view, f.rows_per_slice);
                const floats cell = round_down(f.left);
                store(left + n, f.left - cell), store(right + n, f.right - cell);
                store(amplitude + n, f.amplitude * z.gain), store(column + n, to_ints(cell));
                store(start + n, z.start), store(step + n, z.step);
                reach = greater(reach, f.right - cell);
                least = lesser(least, z.step), most = greater(most, z.step);
            }
        });
        columns = (int)ceilf(greatest_lane(reach));
        if (columns == 0) return false;

        // The source's height is the one point that every voxel column maps alike.
        const float source_row = layout.axis_row + view.row_shift;
        const float from = Forward ? view.source_slice : source_row;
        const float to = Forward ? source_row : view.source_slice;
        const float shortest = least_lane(least), longest = greatest_lane(most);
        const float low = to - from / (from > 0 ? shortest : longest);
        const float high = to + (sources - from) / (sources > from ? shortest : longest);
        first = (int)lesser(greater(low, 0.0f), targets) / LANES * LANES;
        end = (int)ceilf(lesser(greater(high, 0.0f), targets));
        if (first >= end) return false;

        source_size = sources, starts_below_source = first <= low;
        windows = longest < NARROW ? 1 : longest < 1.999f ? 2 : longest < 3.999f ? 4 : 5;
        weigh_columns();
        if (!layout.planar) place_windows();
        return true;
    }

    // The first detector column that a shadow starts in, and the last.
    FORMULA std::pair<int, int> column_range() const {
        floats least = splat(1e9f), most = splat(0);
        for (int n = 0; n < TILE; n += LANES) {
            const floats cell = to_floats(load(column + n));
            least = lesser(least, cell), most = greater(most, cell);
        }
        return {least_lane(least), greatest_lane(most)};
    }

    int vectors() const { return whole_vectors(end - first) / LANES; }

    FORMULA void weigh_columns() {
        const int unrolled = std::clamp(columns, 2, UNROLLED_COLUMNS);
        for (int n = 0; n < TILE; n += LANES) {
            const floats height = load(amplitude + n);
            floats rest = load(right + n);
            store(weight[0] + n, height * (lesser(rest, 1.0f) - load(left + n)));
            for (int k = 1; k < unrolled; ++k) {
                rest -= 1.0f;
                store(weight[k] + n, height * lesser(greater(rest, 0.0f), 1.0f));
            }
        }
    }

    FORMULA void place_windows() {
        Openings* row = openings.data();
        const float last = source_size;
        const int stop = end;
        for (int edge = first, next = first + 1; edge <= stop; edge = next, next += LANES, ++row)
            for (int n = 0; n < TILE; n += LANES) {
                const floats position = load(start + n) + load(step + n) * (float)edge;
                const floats opening = round_down(position);
                // A window wholly outside the source reads a margin, where the sum is constant.
                store(row->element + n, to_ints(lesser(greater(opening, 1.0f - MARGIN), last)));
                store(row->phase + n, position - opening);
            }
    }
};

// Integrals of one column over successive vectors of targets, as differences of its
// interpolated running sum: sums[k] adds up the source's first k elements.
template <int Windows> struct Resampler {
    const Shadows& s;
    const float* sums;
    const int* element;
    const float* phase;
    const floats ramp;
    floats previous;
    float edge;  // ANY_WINDOW: the position of the next vector's first upper edge
    const float step;

    FORMULA Resampler(const Shadows& s, const Shadows::Openings* openings, int64 n,
                      const float* sums, bool from_zero)
        : s(s),
          sums(sums),
          element(openings->element + n),
          phase(openings->phase + n),
          ramp(lane_numbers() * s.step[n]),
          step(s.step[n]) {
        if constexpr (Windows == ANY_WINDOW) {
            edge = s.start[n] + step * (s.first + 1);
            previous = interpolate_anywhere(splat(edge - step));
        } else if (from_zero) {
            previous = splat(0);
        } else {
            const float* below = sums + *element;
            previous = splat(below[0] + *phase * (below[1] - below[0]));
        }
    }

    FORMULA floats next() {
        floats edges;
        if constexpr (Windows == ANY_WINDOW) {
            edges = interpolate_anywhere(ramp + edge);
            edge += step * LANES;
        } else {
            element += 2 * TILE, phase += 2 * TILE;
            const floats position = ramp + *phase;
            const ints index = to_ints(position);
            const float* window = sums + *element;
            const floats below = lookup<Windows>(window, index);
            const floats above = Windows == 1 && !SPARE_LANE ? lookup<1>(window + 1, index)
                                                             : lookup<Windows>(window, index + 1);
            edges = below + fraction(position) * (above - below);
        }
        const floats integrals = edges - shift_in<1>(previous, edges);
        previous = edges;
        return integrals;
    }

    FORMULA floats interpolate_anywhere(floats position) const {
        position = lesser(greater(position, 0.0f), (float)s.source_size);
        const floats below = lookup<0>(sums, to_ints(position));
        return below + fraction(position) * (lookup<0>(sums + 1, to_ints(position)) - below);
    }
};

// The weights of one voxel column in the detector columns. Columns = 0 takes any number.
template <int Columns> struct ColumnWeights {
    const Shadows& s;
    const int64 n;
    int count;
    floats unrolled[Columns ? Columns : 1];

    FORMULA ColumnWeights(const Shadows& s, int64 n) : s(s), n(n) {
        count = Columns ? Columns : std::max((int)ceilf(s.right[n]), 1);
        for (int k = 0; k < Columns; ++k) unrolled[k] = splat(s.weight[k][n]);
    }
    FORMULA floats operator[](int k) const {
        if constexpr (Columns > 0) return unrolled[k];
        return splat(s.amplitude[n] * overlap(s.left[n], s.right[n], (float)k));
    }
};

// The loops below are bound by their number of instructions, so the usual counts of vectors are
// unrolled. Count = 0 takes any count from 1 up.
template <int Count, class Body> FORMULA void repeat(int count, Body body) {
    if constexpr (Count > 0) {
#pragma GCC unroll 8
        for (int n = 0; n < Count; ++n) body();
    } else {
        do body();
        while (--count);
    }
}

// A panel holds a view as (vector of rows, column, lane), so that a shadow is contiguous.
// Two voxels go together here and in spread_rows: one alone waits on its own latencies.
template <int Windows, int Columns, int Vectors>
__attribute__((noinline)) void project_tile(const Shadows& s, const Strips sums,
                                            const Strips panel) {
    const int vectors = s.vectors();
    const Shadows::Openings* openings = s.openings.data();
    float* const top = panel[s.first / LANES];
    for (int64 n = 0; n < TILE / 2; ++n) {
        const int64 m = n + TILE / 2;
        Resampler<Windows> rows(s, openings, n, sums[n], false),
            other_rows(s, openings, m, sums[m], false);
        const ColumnWeights<Columns> weights(s, n), other_weights(s, m);
        float* shadow = top + (int64)s.column[n] * LANES;
        float* other_shadow = top + (int64)s.column[m] * LANES;
        repeat<Vectors>(vectors, [&] {
            const floats value = rows.next(), other_value = other_rows.next();
            for (int k = 0; k < weights.count; ++k)
                store(shadow + k * LANES, load(shadow + k * LANES) + weights[k] * value);
            for (int k = 0; k < other_weights.count; ++k)
                store(other_shadow + k * LANES,
                      load(other_shadow + k * LANES) + other_weights[k] * other_value);
            shadow += panel.stride, other_shadow += panel.stride;
        });
    }
}

// Going back takes two sweeps over a batch of voxels, because a load that straddles two
// fresh stores would stall. The panel holds running sums along rows.
constexpr int BATCH = 16;

template <int Columns, int Vectors>
__attribute__((noinline)) void blend_columns(const Shadows& s, const Strips panel,
                                             const Strips sums, int from) {
    const int vectors = whole_vectors(s.source_size) / LANES, margin = s.windows;
    for (int64 n = from; n < from + BATCH; ++n) {
        const ColumnWeights<Columns> weights(s, n);
        const float* shadow = panel.data + (int64)s.column[n] * LANES;
        float* target = sums[n - from] + 1;
        floats sum;
        repeat<Vectors>(vectors, [&] {
            sum = weights[0] * load(shadow);
            for (int k = 1; k < weights.count; ++k) sum += weights[k] * load(shadow + k * LANES);
            store(target, sum);
            shadow += panel.stride, target += LANES;
        });
        const floats total = last_lane(sum);
        store(target, total);
        if (margin > 1) store(target + LANES, total);
        if (margin > 2) store(target + 2 * LANES, total), store(target + 3 * LANES, total);
    }
}

template <int Windows, int Vectors>
__attribute__((noinline)) void spread_rows(const Shadows& s, const Strips sums, const Strips voxels,
                                           int from) {
    const int first = s.first, vectors = s.vectors();
    const bool from_zero = s.starts_below_source;
    const Shadows::Openings* openings = s.openings.data();
    for (int64 n = from; n < from + BATCH; n += 2) {
        Resampler<Windows> slices(s, openings, n, sums[n - from], from_zero),
            other(s, openings, n + 1, sums[n + 1 - from], from_zero);
        float* column = voxels[n] + first;
        repeat<Vectors>(vectors, [&] {
            const floats a = load(column) + slices.next(),
                         b = load(column + voxels.stride) + other.next();
            store(column, a), store(column + voxels.stride, b);
            column += LANES;
        });
    }
}

// The same pair where slices are rows, so that strips and panels hold plain values.
template <bool Forward, int Columns> __attribute__((noinline)) void copy_rows(const Shadows& s,
                                                                              const Strips voxels,
                                                                              const Strips panel) {
    const int end = s.end;
    for (int row = 0; row < end; row += LANES) {
        float *const pixels = panel[row / LANES], *patch = voxels.data + row;
        // One voxel from each patch in turn: neighbours would wait for each other's stores.
        for (int place = 0; place < 16; ++place, patch += voxels.stride)
#pragma GCC unroll 4
            for (int n = 0; n < TILE; n += 16) {
                const ColumnWeights<Columns> weights(s, n + place);
                float *shadow = pixels + (int64)s.column[n + place] * LANES,
                      *voxel = patch + n * voxels.stride;
                floats value = load(voxel);
                for (int k = 0; k < weights.count; ++k) {
                    if (Forward)
                        store(shadow + k * LANES, load(shadow + k * LANES) + weights[k] * value);
                    else
                        value += weights[k] * load(shadow + k * LANES);
                }
                if (!Forward) store(voxel, value);
            }
    }
}
