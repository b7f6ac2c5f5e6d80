// The per-voxel kernels of both devices; elementwise.cpp and elementwise.cu supply the loops.
//
// A (y, x, z) volume is taken as ny lines of nx nz voxels, so that a volume of one slice fills
// the vectors as well as any. `slice_of` gives each place in a line its z. `directions` holds
// (dy, dx, dz, beta) for each neighbour, with dy >= 0, and the multipliers are one volume for each.
#pragma once

// A kernel writes the lines from `first` to before `end`, which are one MPI rank's share.
#define VOXEL_PARAMETERS int ny, int nx, int nz, int first, int end
#define FOR_EACH_VOXEL                    \
    FOR_EACH(past, at, end - first, line) \
        if (const int64 y = first + past; true)
#define VOLUME_SIZES const int64 line = (int64)nx * nz, size = ny * line
#define LINE(array) stream(array + y * line, at, line)
#define PUT_LINE(array, value) put(array + y * line, at, line, value)

FORMULA int64 neighbour_offset(const float* direction, int64 line, int nz) {
    return (int)direction[0] * line + (int)direction[1] * (int64)nz + (int)direction[2];
}

// The v-step and its dual step. `certainty` (optional) weights a pair by the product of its two
// values. `misfit` (optional) takes each voxel's share of the squared primal residual.
#define POTENTIAL_KERNELS(name, Potential)                                                         \
    KERNEL(update_differences_##name, VOXEL_PARAMETERS, int count, float lambda, float mu,         \
           float delta, int steps, const float* directions, const float* slice_of,                 \
           const float* certainty, const float* x, float* multipliers, float* misfit) {            \
        VOLUME_SIZES;                                                                              \
        FOR_EACH_VOXEL {                                                                           \
            const Real here = LINE(x), z = fetch(slice_of, at, line), zero = constant<Real>(0.0f); \
            Real squares = zero;                                                                   \
            for (int d = 0; d < count; ++d) {                                                      \
                const float* direction = directions + 4 * d;                                       \
                if (y + (int)direction[0] >= ny) continue;                                         \
                const int64 across = at + neighbour_offset(direction, 0, nz);                      \
                const int64 other_line = (y + (int)direction[0]) * line;                           \
                Real weight = constant<Real>(lambda * direction[3]);                               \
                if (certainty)                                                                     \
                    weight =                                                                       \
                        weight * LINE(certainty) * fetch(certainty + other_line, across, line);    \
                const Real t = fetch(x + other_line, across, line) - here;                         \
                const Real b = LINE(multipliers + d * size);                                       \
                const float penalty = mu * direction[3];                                           \
                Real next =                                                                        \
                    Potential::multiplier(t, b + penalty * t, weight, penalty, delta, steps);      \
                next = magnitude(z + (direction[2] - 0.5f * (nz - 1))) < 0.5f * nz ? next : zero;  \
                next = keep_within(next, across, line);                                            \
                PUT_LINE(multipliers + d * size, next);                                            \
                if (misfit) squares = squares + (next - b) * (next - b) * (1.0f / penalty);        \
            }                                                                                      \
            if (misfit) PUT_LINE(misfit, squares);                                                 \
        }                                                                                          \
    }                                                                                              \
    KERNEL(potential_terms_##name, int rows, int64 line, float delta, const float* t,              \
           float* values, float* slopes) {                                                         \
        FOR_EACH(y, at, rows, line) {                                                              \
            PUT_LINE(values, Potential::value(LINE(t), delta));                                    \
            PUT_LINE(slopes, Potential::slope(LINE(t), delta));                                    \
        }                                                                                          \
    }

FOR_EACH_POTENTIAL(POTENTIAL_KERNELS)

// The w-step and its dual step, then the gradient of the augmented Lagrangian in x.
//
// A split's term in that gradient is its transposed multipliers, plus their last change times a
// lead. To that comes `momentum` times the previous gradient, which needs no volume of its own:
// `voxel_pull` keeps voxel_lead (C' b2 + b3) less that product. `gradient` holds A' (change in b1)
// on entry and the gradient times `scale` on return. mu3 is bound_share / scale^2. Without
// `bound_multipliers`, x may be negative.
#define GRADIENT_PARAMETERS(Stored)                                                           \
    float ray_lead, float voxel_lead, float momentum, float bound_share, const float *scale,  \
        const float *x, const Stored *multipliers, float *bound_multipliers, float *ray_pull, \
        float *voxel_pull, float *gradient
#define BOUND_STEP                                                                     \
    const Real s = LINE(scale), zero = constant<Real>(0.0f);                           \
    const Real b = bound_multipliers ? LINE(bound_multipliers) : zero;                 \
    const Real inverse_mu = greater(s * s, 1e-30f) * (1.0f / bound_share);             \
    const Real next =                                                                  \
        bound_multipliers ? lesser(b + LINE(x) * reciprocal(inverse_mu), 0.0f) : zero; \
    Real grad = next
#define STORE_GRADIENT                                                                           \
    const Real change = LINE(gradient), rays = LINE(ray_pull) + change;                          \
    const Real total = rays + ray_lead * change + (1.0f + voxel_lead) * grad - LINE(voxel_pull); \
    PUT_LINE(gradient, s * total);                                                               \
    PUT_LINE(ray_pull, rays);                                                                    \
    PUT_LINE(voxel_pull, voxel_lead * grad - momentum * total);                                  \
    if (bound_multipliers) PUT_LINE(bound_multipliers, next)

// Adds to `misfit` each voxel's share of the squared primal residual that the w-step will leave.
KERNEL(bound_misfit, VOXEL_PARAMETERS, float bound_share, const float* scale, const float* x,
       const float* bound_multipliers, float* misfit) {
    const int64 line = (int64)nx * nz;
    FOR_EACH_VOXEL {
        BOUND_STEP;
        PUT_LINE(misfit, LINE(misfit) + (grad - b) * (grad - b) * inverse_mu);
    }
}

KERNEL(lagrangian_gradient, VOXEL_PARAMETERS, int count, const float* directions,
       GRADIENT_PARAMETERS(float)) {
    VOLUME_SIZES;
    FOR_EACH_VOXEL {
        BOUND_STEP;
        // An offset that runs off a line lands on a pair that does not exist, whose b is zero.
        for (int d = 0; d < count; ++d) {
            const int64 behind = y * line + at - neighbour_offset(directions + 4 * d, line, nz);
            grad =
                grad + fetch(multipliers + d * size, behind, size) - LINE(multipliers + d * size);
        }
        STORE_GRADIENT;
    }
}

// An in-plane blur L in three steps: tent-weighted means of every COARSE-th line, a tent along x,
// and linear interpolation back. L is symmetric, with eigenvalues from 0 to 1.
//
// `descend` then takes x -= scale (sharp I - smooth L) gradient, and clears the gradient for its
// next use.
#define BLUR_KERNELS(suffix, COARSE, TENT)                                                         \
    KERNEL(coarsen_lines##suffix, VOXEL_PARAMETERS, const float* fine, float* coarse) {            \
        const int64 line = (int64)nx * nz;                                                         \
        FOR_EACH_VOXEL {                                                                           \
            Real sum = constant<Real>(0.0f);                                                       \
            for (int k = 1 - COARSE; k < COARSE; ++k) {                                            \
                const int64 row = y * COARSE + k;                                                  \
                const float weight = (COARSE - (k < 0 ? -k : k)) * (1.0f / (COARSE * COARSE));     \
                if (row >= 0 && row < ny) sum = sum + weight * fetch(fine + row * line, at, line); \
            }                                                                                      \
            PUT_LINE(coarse, sum);                                                                 \
        }                                                                                          \
    }                                                                                              \
    KERNEL(blur_lines##suffix, VOXEL_PARAMETERS, const float* sharp, float* blurred) {             \
        const int64 line = (int64)nx * nz;                                                         \
        FOR_EACH_VOXEL {                                                                           \
            const float* own = sharp + y * line;                                                   \
            Real sum = (float)TENT * LINE(sharp);                                                  \
            for (int k = 1; k < TENT; ++k)                                                         \
                sum = sum + (float)(TENT - k) * (fetch(own, at - (int64)k * nz, line) +            \
                                                 fetch(own, at + (int64)k * nz, line));            \
            PUT_LINE(blurred, sum * (1.0f / (TENT * TENT)));                                       \
        }                                                                                          \
    }                                                                                              \
    KERNEL(descend##suffix, VOXEL_PARAMETERS, float sharp, float smooth, const float* scale,       \
           const float* blurred, float* gradient, float* x) {                                      \
        const int64 line = (int64)nx * nz;                                                         \
        FOR_EACH_VOXEL {                                                                           \
            const float* below = blurred + y / COARSE * line;                                      \
            const float beyond = y % COARSE * (1.0f / COARSE);                                     \
            const Real low =                                                                       \
                (1.0f - beyond) * fetch(below, at, line) + beyond * fetch(below + line, at, line); \
            PUT_LINE(x, LINE(x) - LINE(scale) * (sharp * LINE(gradient) - smooth * low));          \
            PUT_LINE(gradient, constant<Real>(0.0f));                                              \
        }                                                                                          \
    }

BLUR_KERNELS(, 4, 6)
BLUR_KERNELS(_wide, 12, 18)
