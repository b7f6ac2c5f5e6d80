// The twins of shear_warp.cpp's kernels on a GPU, with the same arguments.
//
// All four gather, so no two threads add into one value and every run gives the same bits.
// Neighbouring threads take neighbouring cells of a line.
#include "scalar.h"

#include "footprint.h"
#include "shear_warp.h"

#define KERNEL(name, ...) extern "C" __global__ void __launch_bounds__(256, 2) name(__VA_ARGS__)
#define FOR_EACH(line, at, lines, length)                                                \
    for (int line = blockIdx.y; line < (lines); line += gridDim.y)                       \
        for (int at = blockIdx.x * blockDim.x + threadIdx.x, last = (length); at < last; \
             at += gridDim.x * blockDim.x)

// The integral of some lines and cells of a source over one element of its target.
FORMULA float integral(const float* source, int64 stride, Interval lines, int cells, Scaling down,
                       Scaling along, int line, int cell) {
    const float top = down.start + line * down.step, left = along.start + cell * along.step;
    const float bottom = lesser(top + down.step, (float)lines.end);
    const float right = lesser(left + along.step, (float)cells);
    float sum = 0;
    for (float i = round_down(greater(top, (float)lines.first)); i < bottom; ++i) {
        float part = 0;
        for (float j = round_down(greater(left, 0.0f)); j < right; ++j)
            part += overlap(left, right, j) * source[(int)i * stride + (int)j];
        sum += overlap(top, bottom, i) * part;
    }
    return sum;
}

FORMULA float cubic(float distance) {
    const float d = magnitude(distance);
    return d < 1 ? cubic_near(d) : d < 2 ? cubic_far(d) : 0.0f;
}

KERNEL(shear_planes, int count, int height, int width, const Stack* stacks, const Patch* patches,
       const float* volume, float* images) {
    const Stack stack = *stacks;
    FOR_EACH(n, at, count, height * width) {
        const Patch& patch = patches[n];
        if (at / width >= patch.lines || at % width >= patch.cells) continue;
        float sum = 0;
        for (int k = patch.first_plane; k < patch.end_plane; ++k) {
            const Scaling a = in_plane(patch.down, k), b = in_plane(patch.along, k);
            sum += integral(volume + k * plane_stride(stack), line_stride(stack),
                            solved_lines(stack, k), stack.cells, a, b, at / width, at % width) /
                   (a.step * b.step);
        }
        images[(int64)n * height * width + at] = sum;
    }
}

KERNEL(shear_images, int count, int height, int width, const Stack* stacks, const Patch* patches,
       const float* images, float* volume) {
    const Stack stack = *stacks;
    const int cells = stack.cells;
    FOR_EACH(k, at, stack.planes, (int)stack.lines * cells) {
        const Interval solved = solved_lines(stack, k);
        const int line = at / cells, cell = at % cells;
        if (line < solved.first || line >= solved.end) continue;
        float sum = 0;
        for (int n = 0; n < count; ++n) {
            const Patch& patch = patches[n];
            if (k < patch.first_plane || k >= patch.end_plane) continue;
            sum += integral(images + (int64)n * height * width, width, {0, (int)patch.lines},
                            patch.cells, inverted(in_plane(patch.down, k)),
                            inverted(in_plane(patch.along, k)), line, cell);
        }
        volume[k * plane_stride(stack) + line * line_stride(stack) + cell] += sum;
    }
}

KERNEL(warp_images, int count, int height, int width, int rows, int columns, const Stack* stacks,
       const Patch* patches, const float* images, float* projections) {
    FOR_EACH(n, at, count, (int)patches[n].rows * (int)patches[n].columns) {
        const Patch& patch = patches[n];
        const int row = at / (int)patch.columns, column = at % (int)patch.columns;
        const Place<float> place = mapped<float>(patch.to_image, row, column);
        const float line = round_down(place.down), cell = round_down(place.along);
        const float* image = images + ((int64)n * height + (int)line - 1) * width + (int)cell - 1;
        float down[CUBIC_TAPS], along[CUBIC_TAPS], sum = 0;
        cubic_weights(place.down - line, down), cubic_weights(place.along - cell, along);
        UNROLLED for (int i = 0; i < CUBIC_TAPS; ++i) {
            UNROLLED for (int j = 0; j < CUBIC_TAPS; ++j) {
                sum += down[i] * along[j] * image[i * width + j];
            }
        }
        projections[first_pixel(patch, row, rows, columns) + column] =
            sum * path(*stacks, patch, place);
    }
}

// The pixels that read an element lie between those at the corners of its cubic's reach.
KERNEL(warp_pixels, int count, int height, int width, int rows, int columns, const Stack* stacks,
       const Patch* patches, const float* projections, float* images) {
    FOR_EACH(n, at, count, height * width) {
        const Patch& patch = patches[n];
        const float line = at / width, cell = at % width, reach = CUBIC_TAPS / 2;
        if (line >= patch.lines || cell >= patch.cells) continue;
        float top = patch.rows, bottom = -1, left = patch.columns, right = -1, sum = 0;
        UNROLLED for (int corner = 0; corner < 4; ++corner) {
            const float i = line + (corner / 2 ? reach : -reach);
            const float j = cell + (corner % 2 ? reach : -reach);
            const Place<float> pixel = mapped(patch.to_pixels, i, j);
            top = lesser(top, pixel.down), bottom = greater(bottom, pixel.down);
            left = lesser(left, pixel.along), right = greater(right, pixel.along);
            // An element of a very coarse patch may reach past the detector's horizon.
            if (i * patch.to_pixels[6] + j * patch.to_pixels[7] + patch.to_pixels[8] <= 0)
                top = left = 0, bottom = patch.rows, right = patch.columns;
        }
        bottom = lesser(bottom, patch.rows - 1), right = lesser(right, patch.columns - 1);
        for (int row = -round_down(-greater(top, 0.0f)); row <= bottom; ++row)
            for (int column = -round_down(-greater(left, 0.0f)); column <= right; ++column) {
                const Place<float> place = mapped<float>(patch.to_image, row, column);
                sum += cubic(place.down - line) * cubic(place.along - cell) *
                       path(*stacks, patch, place) *
                       projections[first_pixel(patch, row, rows, columns) + column];
            }
        images[(int64)n * height * width + at] = sum;
    }
}
