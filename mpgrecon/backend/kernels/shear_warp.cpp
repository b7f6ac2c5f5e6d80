// The shear-warp pair on the CPU. Both ways, a thread owns a tile of its target and gathers into
// it, so every sum runs in the same order for any number of threads.
#include "tiles.h"

#include "shear_warp.h"

namespace {

constexpr int TILE_PLANES = 8, TILE_LINES = 64, TILE_CELLS = 128;  // of a volume; in L2 together
constexpr int IMAGE_LINES = 128, IMAGE_CELLS = 512;
constexpr int MOST_TAPS = 4, MOST_WINDOWS = 4;  // that are unrolled

// Lines of an array, which has `size` elements from the first of line 0 on.
struct Source {
    const float* data;
    int64 stride, size;
    Interval lines;
    int cells;
    int64 ahead;  // from an element to its twin in the next source, which is fetched meanwhile
};

// Some lines and cells of an array. `data` is the first of them, and its lines are whole vectors.
struct Target {
    float* data;
    int stride;
    Interval lines, cells;
};

// A vector of a target's elements, and what each takes of the source's within some limits.
struct Taps {
    floats low, high, first;
    Taps(Scaling scaling, int at, float least, float most) {
        const floats edge = (lane_numbers() + (float)at) * scaling.step + scaling.start;
        low = lesser(greater(edge, least), most);
        high = lesser(greater(edge + scaling.step, least), most);
        first = round_down(low);
    }
    floats weight(int tap) const { return overlap(low, high, first + (float)tap); }
};

int taps_of(Scaling scaling) { return (int)ceilf(scaling.step) + 1; }

// Blends the source's lines into `count` of the target's, for the source's `cells`.
template <int Count> void blend_lines(const Source& source, Scaling down, int line, int count,
                                      Interval cells, float* work, int stride) {
    const Taps taps(down, line, source.lines.first, source.lines.end);
    const int number = Count ? Count : taps_of(down), last = source.lines.end - 1;
    const int width = whole_vectors(cells.end - cells.first);
    constexpr int GROUP = Count ? Count : MOST_TAPS;
    int firsts[LANES];
    store(firsts, to_ints(taps.first));
    for (int tap = 0; tap < number; tap += GROUP) {
        float weights[GROUP][LANES];
        for (int k = 0; k < GROUP; ++k) store(weights[k], taps.weight(tap + k));
        for (int n = 0; n < count; ++n) {
            int64 at[GROUP];
            for (int k = 0; k < GROUP; ++k)
                at[k] = std::min(firsts[n] + tap + k, last) * source.stride + cells.first;
            const float* next = source.data + at[0] + source.ahead;
            auto add_up = [&](auto read) INLINED {
                floats weight[GROUP];
                for (int k = 0; k < GROUP; ++k) weight[k] = splat(weights[k][n]);
                for (int cell = 0; cell < width; cell += LANES) {
                    floats sum = !Count && tap ? load(work + n * stride + cell) : splat(0);
                    for (int k = 0; k < GROUP; ++k) sum += weight[k] * read(at[k] + cell);
                    __builtin_prefetch(next + cell, 0, 2);
                    store(work + n * stride + cell, sum);
                }
            };
            const float* data = source.data;
            if (at[GROUP - 1] + width <= source.size)
                add_up([=](int64 k) { return load(data + k); });
            else
                add_up([&](int64 k) { return load_within(data, k, source.size); });
        }
    }
}

// Adds one vector of cells to `count` lines of a target, from the blended lines.
template <int Count, int Windows> FORMULA void add_cells(const float* work, int stride, int count,
                                                         const Taps& taps, int number, float gain,
                                                         float* target, int target_stride) {
    const int base = (int)taps.first[0];
    const ints index = to_ints(taps.first) - base;
    floats weights[MOST_TAPS];
    for (int k = 0; k < Count; ++k) weights[k] = taps.weight(k) * gain;
    for (work += base; count--; work += stride, target += target_stride) {
        floats sum = load(target);
        for (int k = 0; k < Count; ++k) sum += weights[k] * lookup<Windows>(work, index + k);
        for (int k = 0; !Count && k < number; ++k) {
            const ints near = to_ints(lesser(taps.first + (float)k, taps.high)) - base;
            sum += taps.weight(k) * gain * lookup<Windows>(work, near);
        }
        store(target, sum);
    }
}

// target += gain times the source's integral over each of the target's elements.
void add_scaled(const Source& source, Scaling down, Scaling along, float gain, const Target& target,
                float* work) {
    const Interval lines = covering(down, source.lines.first, source.lines.end, target.lines);
    Interval cells = covering(along, 0, source.cells, target.cells);
    if (lines.first >= lines.end || cells.first >= cells.end) return;
    const Interval read = covering(inverted(along), cells.first, cells.end, {0, source.cells});
    cells.first -= (cells.first - target.cells.first) % LANES;
    along.start -= read.first;
    const int length = read.end - read.first, number = taps_of(along);
    const int stride = whole_vectors(length);
    const int windows = ceiling((int)((LANES - 1) * along.step + 0.01f) + 1 + number, LANES);
    for (int line = lines.first; line < lines.end; line += 2 * LANES) {
        const int count = std::min(2 * LANES, lines.end - line);
        for (int done = 0; done < count; done += LANES)
            with_unrolled<2, 3, 4>(taps_of(down), [&](auto taps) {
                blend_lines<taps>(source, down, line + done, std::min(LANES, count - done), read,
                                  work + done * stride, stride);
            });
        float* to = target.data + (line - target.lines.first) * target.stride - target.cells.first;
        with_unrolled<2, 3, 4>(number, [&](auto taps) {
            with_unrolled<1, 2, 4>(windows, [&](auto size) {
                for (int cell = cells.first; cell < cells.end; cell += LANES)
                    add_cells<taps, size>(work, stride, count, Taps(along, cell, 0, length), number,
                                          gain, to + cell, target.stride);
            });
        });
    }
}

// For the blended lines, and the windows that run past the last of them.
int64 work_size(int cells) {
    return 2 * LANES * (int64)whole_vectors(cells) + 2 * MOST_WINDOWS * LANES;
}

// Where a vector of a patch's pixels reads its image. `along` has the ray's length too.
struct Warp {
    int at[LANES];
    float down[CUBIC_TAPS][LANES], along[CUBIC_TAPS][LANES];
    Warp(const Stack& stack, const Patch& patch, int row, int column, int width) {
        const floats columns = lesser(lane_numbers() + (float)column, patch.columns - 1);
        const Place<floats> place = mapped(patch.to_image, splat(row), columns);
        const floats line = round_down(place.down), cell = round_down(place.along);
        const floats length = path(stack, patch, place);
        store(at, (to_ints(line) - 1) * width + to_ints(cell) - 1);
        floats weights[2][CUBIC_TAPS];
        cubic_weights(place.down - line, weights[0]), cubic_weights(place.along - cell, weights[1]);
        for (int k = 0; k < CUBIC_TAPS; ++k)
            store(down[k], weights[0][k]), store(along[k], weights[1][k] * length);
    }
    quad across(int n) const { return quad{along[0][n], along[1][n], along[2][n], along[3][n]}; }
};

typedef quad loose_quad __attribute__((aligned(4)));

}  // namespace

// images (count, height, width) = the sums of the volume's planes, as each patch sees them.
EXPORT void shear_planes(int count, int height, int width, const Stack* stacks,
                         const Patch* patches, const float* volume, float* images, int threads) {
    const Stack stack = *stacks;
    const int down = ceiling(height, IMAGE_LINES), along = ceiling(width, IMAGE_CELLS);
    const int64 size = (int64)stack.planes * (int64)stack.lines * (int64)stack.cells;
#pragma omp parallel num_threads(threads)
    {
        const Buffer work(work_size(stack.cells));
#pragma omp for schedule(dynamic)
        for (int64 task = 0; task < (int64)count * down * along; ++task) {
            const Patch& patch = patches[task % count];
            const int line = task / count / along * IMAGE_LINES;
            const int cell = task / count % along * IMAGE_CELLS;
            const Target tile{images + (task % count * height + line) * width + cell,
                              width,
                              {line, std::min<int>(line + IMAGE_LINES, patch.lines)},
                              {cell, std::min<int>(cell + IMAGE_CELLS, patch.cells)}};
            if (line >= tile.lines.end || cell >= tile.cells.end) continue;
            for (int n = 0; n < tile.lines.end - line; ++n)
                std::fill_n(tile.data + n * width, whole_vectors(tile.cells.end - cell), 0.0f);
            for (int k = patch.first_plane; k < patch.end_plane; ++k) {
                const int64 start = k * plane_stride(stack);
                const Source plane{volume + start,         line_stride(stack), size - start,
                                   solved_lines(stack, k), (int)stack.cells,   plane_stride(stack)};
                if (plane.lines.first >= plane.lines.end) continue;
                const Scaling a = in_plane(patch.down, k), b = in_plane(patch.along, k);
                add_scaled(plane, a, b, 1 / (a.step * b.step), tile, work.data());
            }
        }
    }
}

// volume += the transpose of that.
EXPORT void shear_images(int count, int height, int width, const Stack* stacks,
                         const Patch* patches, const float* images, float* volume, int threads) {
    const Stack stack = *stacks;
    const int planes = stack.planes, lines = stack.lines, cells = stack.cells;
    const int down = ceiling(lines, TILE_LINES), along = ceiling(cells, TILE_CELLS);
    const int stride = whole_vectors(std::min(cells, TILE_CELLS)), area = TILE_LINES * stride;
#pragma omp parallel num_threads(threads)
    {
        const Buffer work(work_size(width)), sums(TILE_PLANES * area);
#pragma omp for schedule(dynamic)
        for (int64 task = 0; task < (int64)ceiling(planes, TILE_PLANES) * down * along; ++task) {
            const int first = task / along / down * TILE_PLANES;
            const int line = task / along % down * TILE_LINES, cell = task % along * TILE_CELLS;
            const int end = std::min(first + TILE_PLANES, planes);
            Target tiles[TILE_PLANES];
            for (int k = first; k < end; ++k) {
                const Interval solved = solved_lines(stack, k);
                tiles[k - first] = {
                    sums.data() + (k - first) * area,
                    stride,
                    {std::max(line, solved.first), std::min(line + TILE_LINES, solved.end)},
                    {cell, std::min(cell + TILE_CELLS, cells)}};
            }
            std::fill_n(sums.data(), (end - first) * area, 0.0f);
            for (int n = 0; n < count; ++n) {
                const Patch& patch = patches[n];
                const Source image{images + (int64)n * height * width,
                                   width,
                                   (int64)height * width,
                                   {0, (int)patch.lines},
                                   (int)patch.cells,
                                   0};
                for (int k = std::max<int>(first, patch.first_plane);
                     k < std::min<int>(end, patch.end_plane); ++k)
                    add_scaled(image, inverted(in_plane(patch.down, k)),
                               inverted(in_plane(patch.along, k)), 1, tiles[k - first],
                               work.data());
            }
            for (int k = first; k < end; ++k) {
                const Target& tile = tiles[k - first];
                for (int n = tile.lines.first; n < tile.lines.end; ++n) {
                    float* __restrict to =
                        volume + k * plane_stride(stack) + n * line_stride(stack);
                    const float* __restrict from = tile.data + (n - tile.lines.first) * stride;
                    for (int c = cell; c < tile.cells.end; ++c) to[c] += from[c - cell];
                }
            }
        }
    }
}

// The patches' pixels of projections (views, rows, columns) = their images, times the rays' paths.
EXPORT void warp_images(int count, int height, int width, int rows, int columns,
                        const Stack* stacks, const Patch* patches, const float* images,
                        float* projections, int threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (int n = 0; n < count; ++n) {
        const Patch patch = patches[n];
        const float* image = images + (int64)n * height * width;
        for (int row = 0; row < patch.rows; ++row)
            for (int column = 0; column < patch.columns; column += LANES) {
                const Warp warp(*stacks, patch, row, column, width);
                float* to = projections + first_pixel(patch, row, rows, columns) + column;
                for (int i = 0; i < std::min<int>(LANES, patch.columns - column); ++i) {
                    quad sum = {};
                    for (int k = 0; k < CUBIC_TAPS; ++k)
                        sum +=
                            warp.down[k][i] * *(const loose_quad*)(image + warp.at[i] + k * width);
                    sum *= warp.across(i);
                    to[i] = (sum[0] + sum[2]) + (sum[1] + sum[3]);
                }
            }
    }
}

// images = the transpose of that.
EXPORT void warp_pixels(int count, int height, int width, int rows, int columns,
                        const Stack* stacks, const Patch* patches, const float* projections,
                        float* images, int threads) {
    // Neighbours write to overlapping places, and one would wait for the other's store.
    constexpr int APART = 5;
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (int n = 0; n < count; ++n) {
        const Patch patch = patches[n];
        float* image = images + (int64)n * height * width;
        std::fill_n(image, (int64)height * width, 0.0f);  // vectors also read past its last line
        for (int row = 0; row < patch.rows; ++row)
            for (int column = 0; column < patch.columns; column += LANES) {
                const Warp warp(*stacks, patch, row, column, width);
                const float* from = projections + first_pixel(patch, row, rows, columns) + column;
                for (int turn = 0; turn < LANES; ++turn) {
                    const int i = turn * APART % LANES;
                    if (column + i >= patch.columns) continue;
                    const quad values = warp.across(i) * from[i];
                    for (int k = 0; k < CUBIC_TAPS; ++k)
                        *(loose_quad*)(image + warp.at[i] + k * width) += warp.down[k][i] * values;
                }
            }
    }
}
