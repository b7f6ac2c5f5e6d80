// The matched projector pair on the CPU: blocking, layout conversion and threads.
//
// Threads take domains going forward and tiles going back. Every sum runs in the same order for
// any number of threads.
#include "domains.h"
#include "shadows.h"

namespace {

constexpr int ADJOINT_VIEWS = 96;  // per block: enough to hide reading the volume from memory
constexpr int SWEEP_ROWS = LANES / 2, PLANAR_ROWS = 2;  // up to here, those kernels are faster
// A tall detector is taken in bands. That keeps a tile in the cache, and the running sums short
// enough for float32.
constexpr int BAND_ROWS = 64;

struct Band {
    Layout g;  // of a detector made of these rows alone
    int first_row;
    Band(const Layout& whole, int first_row) : g(whole), first_row(first_row) {
        g.rows = std::min(BAND_ROWS, whole.rows - first_row);
        g.axis_row -= first_row;
    }
};

// `count` running sums of `length` values, placed so that element 1 starts a cache line.
struct RunningSums {
    const int stride;
    Buffer buffer;
    const Strips strips;
    RunningSums(int count, int length)
        : stride(whole_vectors(length) + 2 * MARGIN + LANES),
          buffer((int64)(count + 1) * stride),
          strips{buffer.data() + MARGIN - 1, stride} {}
};

// A panel holds one band of a view, with spare columns for the unrolled loops to run into.
int panel_lines(const Layout& g) { return ceiling(std::min(g.rows, BAND_ROWS), LANES); }
int64 panel_stride(const Layout& g) { return ((g.columns + UNROLLED_COLUMNS) | 1) * LANES; }

void write_view(const Band& band, const Strips panel, const float* obliquity, float* view) {
    const int columns = band.g.columns;
    for (int first = 0; first < columns; first += 64)
        for (int row = 0; row < band.g.rows; ++row) {
            const int64 at = (int64)(band.first_row + row) * columns;
            const float* from = panel[row / LANES] + row % LANES;
            for (int c = first; c < std::min(first + 64, columns); ++c)
                view[at + c] = from[c * LANES] * obliquity[at + c];
        }
}

void read_view(const Band& band, const float* view, const float* obliquity, const Strips panel) {
    const int columns = band.g.columns;
    for (int line = 0; line < ceiling(band.g.rows, LANES); ++line)
        std::fill(panel[line] + columns * LANES, panel[line + 1], 0.0f);
    for (int first = 0; first < columns; first += 64) {
        const int count = std::min(64, columns - first);
        float sums[64] = {};
        for (int row = 0; row < whole_vectors(band.g.rows); ++row) {
            const int64 at = (int64)(band.first_row + row) * columns + first;
            if (band.g.planar) std::fill_n(sums, count, 0.0f);
            if (row < band.g.rows)
                for (int c = 0; c < count; ++c) sums[c] += view[at + c] * obliquity[at + c];
            float* to = panel[row / LANES] + first * LANES + row % LANES;
            for (int c = 0; c < count; ++c) to[c * LANES] = sums[c];
        }
    }
}

struct SliceRange {
    int first, count;
};

// Some consecutive views, seen by one band.
struct Block {
    const Band band;
    const View* views;
    const int count;
    float lowest = 1e30f, highest = -1e30f;          // of the sources
    float least_shift = 1e30f, most_shift = -1e30f;  // of the rows
    float flight = 0;  // the farthest that a focal spot is from the orbit

    Block(const Band& band, const View* views, int count) : band(band), views(views), count(count) {
        for (const View* view = views; view < views + count; ++view) {
            lowest = lesser(lowest, view->source_slice);
            highest = greater(highest, view->source_slice);
            least_shift = lesser(least_shift, view->row_shift);
            most_shift = greater(most_shift, view->row_shift);
            flight = greater(flight, magnitude(view->outward) + magnitude(view->sideways));
        }
    }
    View relative_to(const SliceRange slices, int v) const {
        View view = views[v];
        view.source_slice -= slices.first;
        return view;
    }

    // The slices of a tile that any of the views may see.
    SliceRange slices_seen(const ColumnTile& tile) const {
        const Layout& g = band.g;
        if (g.planar) return {band.first_row, g.rows};
        const float radius = hypotf(tile.x[0], tile.y[0]) + 8 * hypotf(g.dx, g.dy) + flight;
        const float stretch = flight * g.inverse_distance;
        const bool cone = g.detector != PARALLEL;
        const float near = cone ? (g.source_to_axis - radius) / (1 + stretch) : 1,
                    far = cone ? (g.source_to_axis + radius) / (1 - stretch) : 1;
        const float bottom = -(g.axis_row + most_shift) / g.row_scale,
                    top = (g.rows - (g.axis_row + least_shift)) / g.row_scale;
        const float low = lowest + lesser(bottom * near, bottom * far) - 1;
        const float high = highest + greater(top * near, top * far) + 2;
        const int first = (int)lesser(greater(low, 0.0f), g.nz) / LANES * LANES;
        return {first, std::max((int)lesser(greater(high, 0.0f), g.nz) - first, 0)};
    }
};

// Spreads the wait for a tile's voxels over the work on `parts` views.
void prefetch(const ColumnTile& tile, const float* volume, SliceRange slices, int part, int parts) {
    for (int n = part * TILE / parts; n < (part + 1) * TILE / parts; ++n)
        if (tile.solved[n])
            for (int z = 0; z < slices.count; z += 16)
                __builtin_prefetch(volume + tile.offset[n] + slices.first + z, 0, 2);
}

void read_tile(const Layout& g, const ColumnTile& tile, const float* volume, SliceRange slices,
               const Strips sums) {
    const int64 size = (int64)g.nx * g.ny * g.nz;
    for (int n = 0; n < TILE; ++n) {
        floats total = splat(0);
        int z = 0;
        for (; z < slices.count && tile.solved[n]; z += LANES) {
            floats values = load_within(volume, tile.offset[n] + slices.first + z, size);
            values = lane_numbers() < (float)(slices.count - z) ? values : splat(0);
            if (!g.planar) values = total + running_sum(values), total = last_lane(values);
            store(sums[n] + 1 + z, values);
        }
        for (; z < slices.count + MARGIN; z += LANES) store(sums[n] + 1 + z, total);
    }
}

// The running sums start at the lowest slice that the task's family sees.
void project_domain(const Band& band, const View* views, const Task& task, const float* volume,
                      Shadows& shadows, const RunningSums& sums, PartialSums& partial) {
    const Layout& g = band.g;
    const Block family(band, views + task.family.first, task.family.count);
    const int first = task.views.first - task.family.first;
    const Panels& panels = partial.panels;
    for (const Corner* corner = task.tiles; corner < task.end; ++corner) {
        const ColumnTile tile(g, *corner), next(g, corner[corner + 1 < task.end]);
        const SliceRange slices = family.slices_seen(tile);
        if (slices.count == 0) continue;
        read_tile(g, tile, volume, slices, sums.strips);
        for (int v = 0; v < task.views.count; ++v) {
            prefetch(next, volume, slices, v, task.views.count);
            const View view = family.relative_to(slices, first + v);
            if (!shadows.cast<true>(g, view, tile, slices.count, g.rows)) continue;
            const auto [least, most] = shadows.column_range();
            // With the zero weights of the unrolled loops, which would spread a voxel's NaN.
            const int end = most + std::max(shadows.columns, 2);
            partial.spans[v].include(least * LANES, std::min<int64>(end * LANES, panels.stride));
            with_unrolled<2, 3, 4, 5>(shadows.columns, [&](auto columns) {
                if (g.planar)
                    return copy_rows<true, columns>(shadows, sums.strips.from(1), panels[v]);
                with_unrolled<1, 2, 4>(shadows.windows, [&](auto windows) {
                    constexpr bool usual = columns && (windows == 1 || windows == 2);
                    with_exact<usual, 1, 2, 4>(shadows.vectors(), [&](auto vectors) {
                        project_tile<windows, columns, vectors>(shadows, sums.strips, panels[v]);
                    });
                });
            });
        }
    }
}

struct TileWorkspace {
    Shadows shadows;
    const RunningSums sums;
    const Buffer buffer;
    const Strips voxels;
    explicit TileWorkspace(const Layout& g)
        : shadows(g.nz),
          sums(BATCH, BAND_ROWS),
          buffer((int64)TILE * (whole_vectors(g.nz) + 16)),
          voxels{buffer.data(), whole_vectors(g.nz) | 16} {}
};

void backproject_tile(const Block& block, const ColumnTile& tile, const Panels& panels,
                      TileWorkspace& work, float* volume) {
    const Layout& g = block.band.g;
    const SliceRange slices = block.slices_seen(tile);
    if (slices.count == 0) return;
    Shadows& shadows = work.shadows;
    for (int n = 0; n < TILE; ++n) std::fill_n(work.voxels[n], whole_vectors(slices.count), 0.0f);
    for (int v = 0; v < block.count; ++v) {
        prefetch(tile, volume, slices, v, block.count);
        if (!shadows.cast<false>(g, block.relative_to(slices, v), tile, g.rows, slices.count))
            continue;
        if (g.planar) {
            with_unrolled<2, 3, 4, 5>(shadows.columns, [&](auto columns) {
                copy_rows<false, columns>(shadows, work.voxels, panels[v]);
            });
            continue;
        }
        for (int from = 0; from < TILE; from += BATCH) {
            with_unrolled<2, 3, 4, 5>(shadows.columns, [&](auto columns) {
                with_exact<columns != 0, 1, 2, 4>(whole_vectors(g.rows) / LANES, [&](auto vectors) {
                    blend_columns<columns, vectors>(shadows, panels[v], work.sums.strips, from);
                });
            });
            with_unrolled<1, 2, 4>(shadows.windows, [&](auto windows) {
                with_exact<windows == 1 || windows == 2, 1, 2, 3, 4, 5, 6, 7>(
                    shadows.vectors(), [&](auto vectors) {
                        spread_rows<windows, vectors>(shadows, work.sums.strips, work.voxels, from);
                    });
            });
        }
    }
    for (int n = 0; n < TILE; ++n) {
        if (!tile.solved[n]) continue;
        float* __restrict column = volume + tile.offset[n] + slices.first;
        const float* __restrict sum = work.voxels[n];
        for (int z = 0; z < slices.count; ++z) column[z] += sum[z];
    }
}

}  // namespace

// projections = A volume. obliquity is (row, column).
EXPORT void forward(Layout g, const View* views, const float* obliquity, const float* volume,
                    float* projections, int threads) {
    if (g.planar && g.rows <= SWEEP_ROWS && suits_sweeps(g))
        return forward_sweeps(g, views, volume, projections, threads);
    if (g.planar && g.rows <= PLANAR_ROWS)
        return forward_planar(g, views, volume, projections, threads);
    Domains domains(ColumnTile::corners(g), g.views, panel_lines(g), panel_stride(g), threads);
#pragma omp parallel num_threads(threads)
    {
        PartialSums partial = domains.partial();
        Shadows shadows(BAND_ROWS);
        const RunningSums sums(TILE, g.nz);
        for (int row = 0; row < g.rows; row += BAND_ROWS) {
            const Band band(g, row);
            domains.run(
                partial,
                [&](const Task& task) {
                    project_domain(band, views, task, volume, shadows, sums, partial);
                },
                [&](int64 view, const Strips panel) {
                    write_view(band, panel, obliquity, projections + view * g.rows * g.columns);
                });
        }
    }
}

// volume += A' projections.
EXPORT void adjoint(Layout g, const View* views, const float* obliquity, const float* projections,
                    float* volume, int threads) {
    if (g.planar && g.rows <= SWEEP_ROWS && suits_sweeps(g))
        return adjoint_sweeps(g, views, projections, volume, threads);
    if (g.planar && g.rows <= PLANAR_ROWS)
        return adjoint_planar(g, views, projections, volume, threads);
    const auto corners = ColumnTile::corners(g);
    const int size = views_per_block(g.views, 1, ADJOINT_VIEWS);
    const Panels panels{scratch(panel_lines(g) * panel_stride(g) * size), panel_lines(g),
                        panel_stride(g)};
    const int tiles = tiles_at_a_time(corners.size(), threads);
#pragma omp parallel num_threads(threads)
    {
        TileWorkspace work(g);
        for (int row = 0; row < g.rows; row += BAND_ROWS)
            for (int first = 0; first < g.views; first += size) {
                const Block block(Band(g, row), views + first, std::min(size, g.views - first));
#pragma omp for
                for (int v = 0; v < block.count; ++v)
                    read_view(block.band, projections + (int64)(first + v) * g.rows * g.columns,
                              obliquity, panels[v]);
#pragma omp for schedule(dynamic, tiles)
                for (size_t t = 0; t < corners.size(); ++t)
                    backproject_tile(block, ColumnTile(g, corners[t]), panels, work, volume);
            }
    }
}
