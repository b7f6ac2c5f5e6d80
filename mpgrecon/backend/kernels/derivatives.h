// The kernels of the prior tv2, on the lines of voxels.h.
//
// K x holds each voxel's gradient and Hessian: the differences y, x, yy, xx, yx and then, unless
// there is one slice, z, zz, yz, xz. The multipliers are one volume for each, in that order. A
// difference is scaled by the beta of each of its axes, and a mixed one also by sqrt(2), since
// the Hessian has it twice. One that would reach past the volume is zero, and so is its multiplier.
// The kernels whose names end in _half take the multipliers and the certainty as bfloats.
#pragma once

#define DERIVATIVE_PARAMETERS VOXEL_PARAMETERS, float beta_y, float beta_x, float beta_z
#define VOXEL_PLACE \
    int ny, int nx, int nz, float beta_y, float beta_x, float beta_z, int64 y, int64 at
#define HERE ny, nx, nz, beta_y, beta_x, beta_z, y, at
// Away from an `Edge` of the volume, the bounds are constants, and the compiler drops their checks.
constexpr int WIDTH = sizeof(Real) / sizeof(float);
#define WITHIN(array, at, size) (array) + (Edge ? 0 : at), Edge ? at : 0, Edge ? size : WIDTH
#define AT_EDGE (WIDTH == 1 || y < 2 || y + 2 >= ny || at + WIDTH > line)
#define NEAR(array, offset) fetch(WITHIN(array, y * line + at + (offset), size))
#define OWN(array) stream(WITHIN(array + y * line, at, line))
#define MULTIPLIER(d, offset) NEAR(multipliers + (d) * size, offset)

constexpr int PLANAR = 5, SPATIAL = 9;
constexpr float ROOT_TWO = 1.41421356f;

FORMULA int order_of(int d) { return d < 2 || d == PLANAR ? 0 : 1; }

// b = the projection of damping (b + mu K x) on a ball of radius lambda, for each order. A damping
// below 1 rounds the norm off near zero. Returns the change in b, squared and over mu.
template <int Count, bool Edge, class Stored>
FORMULA Real project_on_balls(const Real* differences, const Real* lambda, const Real* mu,
                              const float* damping, Stored* multipliers, int64 at, int64 line,
                              int64 size) {
    const Real tiny = constant<Real>(1e-30f);
    Real before[Count], pushed[Count], squares[2] = {tiny, tiny}, moved[2] = {tiny, tiny};
    UNROLLED for (int d = 0; d < Count; ++d) {
        before[d] = stream(WITHIN(multipliers + d * size, at, line));
        pushed[d] = before[d] + mu[order_of(d)] * differences[d];
        squares[order_of(d)] = squares[order_of(d)] + pushed[d] * pushed[d];
    }
    const Real shrunk[2] = {lesser(lambda[0] * inverse_root(squares[0]), damping[0]),
                            lesser(lambda[1] * inverse_root(squares[1]), damping[1])};
    UNROLLED for (int d = 0; d < Count; ++d) {
        const Real next = pushed[d] * shrunk[order_of(d)], change = next - before[d];
        put(WITHIN(multipliers + d * size, at, line), next);
        moved[order_of(d)] = moved[order_of(d)] + change * change;
    }
    return moved[0] * reciprocal(mu[0]) + moved[1] * reciprocal(mu[1]);
}

// For the first and the second order. A voxel's certainty multiplies lambda and mu.
struct Weights {
    float lambda[2], mu[2], damping[2];
};

// The v-step and its dual step. Returns the voxel's share of the squared primal residual.
template <bool Edge, class Stored>
FORMULA Real update_voxel(VOXEL_PLACE, Weights weights, const float* slice_of,
                          const Stored* certainty, const float* x, Stored* multipliers) {
    VOLUME_SIZES;
    const Real here = OWN(x), zero = constant<Real>(0.0f);
    // Each axis's beta where there is a voxel ahead, and where there is one behind.
    const float ahead_y = y + 1 < ny ? beta_y : 0.0f, behind_y = y > 0 ? beta_y : 0.0f;
    const Real ahead_x = keep_within(constant<Real>(beta_x), at + nz, line);
    const Real behind_x = keep_within(constant<Real>(beta_x), at - nz, line);
    const Real dy = NEAR(x, line) - here, dx = NEAR(x, nz) - here;
    Real t[SPATIAL];
    t[0] = ahead_y * dy;
    t[1] = ahead_x * dx;
    t[2] = ahead_y * behind_y * (dy + (NEAR(x, -line) - here));
    t[3] = ahead_x * behind_x * (dx + (NEAR(x, -nz) - here));
    t[4] = ROOT_TWO * ahead_y * ahead_x * (NEAR(x, line + nz) - here - dy - dx);

    const Real kappa = greater(OWN(certainty), 1e-10f);
    const Real lambda[2] = {weights.lambda[0] * kappa, weights.lambda[1] * kappa};
    const Real mu[2] = {weights.mu[0] * kappa, weights.mu[1] * kappa};
    Stored* own = multipliers + y * line;
    if (nz == 1)
        return project_on_balls<PLANAR, Edge>(t, lambda, mu, weights.damping, own, at, line, size);
    const Real z = fetch(WITHIN(slice_of, at, line)), dz = NEAR(x, 1) - here;
    const Real ahead_z = z < nz - 1.5f ? constant<Real>(beta_z) : zero;
    const Real behind_z = z > 0.5f ? constant<Real>(beta_z) : zero;
    t[5] = ahead_z * dz;
    t[6] = ahead_z * behind_z * (dz + (NEAR(x, -1) - here));
    t[7] = ROOT_TWO * ahead_y * ahead_z * (NEAR(x, line + 1) - here - dy - dz);
    t[8] = ROOT_TWO * ahead_x * ahead_z * (NEAR(x, nz + 1) - here - dx - dz);
    return project_on_balls<SPATIAL, Edge>(t, lambda, mu, weights.damping, own, at, line, size);
}

// The transposes of the three kinds of difference, along axes whose voxels are a and b apart.
// An offset that runs off a line lands on a difference that does not exist, whose b is zero.
#define FIRST(d, a) (MULTIPLIER(d, -(a)) - OWN(multipliers + (d) * size))
#define SECOND(d, a) (MULTIPLIER(d, -(a)) + MULTIPLIER(d, a) - 2.0f * OWN(multipliers + (d) * size))
#define MIXED(d, a, b) (MULTIPLIER(d, -(a) - (b)) - MULTIPLIER(d, -(b)) - FIRST(d, a))

// grad + K' b.
template <bool Edge, class Stored>
FORMULA Real add_grad(VOXEL_PLACE, const Stored* multipliers, Real grad) {
    VOLUME_SIZES;
    grad = grad + beta_y * (FIRST(0, line) + beta_y * SECOND(2, line)) +
           beta_x * (FIRST(1, nz) + beta_x * SECOND(3, nz)) +
           ROOT_TWO * beta_y * beta_x * MIXED(4, line, nz);
    if (nz > 1) grad = grad + beta_z * (FIRST(5, 1) + beta_z * SECOND(6, 1));
    for (int d = 7; d < (nz > 1 ? SPATIAL : PLANAR); ++d) {
        const int64 across = d == 7 ? line : nz;
        grad = grad + ROOT_TWO * beta_z * (d == 7 ? beta_y : beta_x) * MIXED(d, across, 1);
    }
    return grad;
}

// `misfit` is optional. The second kernel is lagrangian_gradient, with K in place of C.
#define DERIVATIVE_KERNELS(suffix, Stored)                                                         \
    KERNEL(update_derivatives##suffix, DERIVATIVE_PARAMETERS, float first_lambda,                  \
           float second_lambda, float first_mu, float second_mu, float first_damping,              \
           float second_damping, const float* slice_of, const Stored* certainty, const float* x,   \
           Stored* multipliers, float* misfit) {                                                   \
        const int64 line = (int64)nx * nz;                                                         \
        const Weights weights = {                                                                  \
            {first_lambda, second_lambda}, {first_mu, second_mu}, {first_damping, second_damping}};\
        FOR_EACH_VOXEL {                                                                           \
            const Real squares =                                                                   \
                AT_EDGE ? update_voxel<true>(HERE, weights, slice_of, certainty, x, multipliers)   \
                        : update_voxel<false>(HERE, weights, slice_of, certainty, x, multipliers); \
            if (misfit) PUT_LINE(misfit, squares);                                                 \
        }                                                                                          \
    }                                                                                              \
    KERNEL(lagrangian_gradient_of_derivatives##suffix, DERIVATIVE_PARAMETERS,                      \
           GRADIENT_PARAMETERS(Stored)) {                                                          \
        const int64 line = (int64)nx * nz;                                                         \
        FOR_EACH_VOXEL {                                                                           \
            BOUND_STEP;                                                                            \
            grad = AT_EDGE ? add_grad<true>(HERE, multipliers, grad)                               \
                           : add_grad<false>(HERE, multipliers, grad);                             \
            STORE_GRADIENT;                                                                        \
        }                                                                                          \
    }

DERIVATIVE_KERNELS(, float)
DERIVATIVE_KERNELS(_half, bfloat)

// The absolute row sums of K' diag(penalties / mu) K. A difference adds its penalty, times its
// weight on the voxel, times the sum of all its absolute weights.
KERNEL(curvature_of_derivatives, DERIVATIVE_PARAMETERS, float second_penalty, const float* slice_of,
       const float* certainty, float* curvature) {
    VOLUME_SIZES;
    constexpr bool Edge = true;
    FOR_EACH_VOXEL {
        const Real z = fetch(slice_of, at, line), zero = constant<Real>(0.0f);
        const Real one = constant<Real>(1.0f);
        const int64 strides[3] = {line, nz, 1};
        const float squares[3] = {beta_y * beta_y, beta_x * beta_x, beta_z * beta_z};
        // For each axis, 1 where there is a voxel k - 2 places ahead.
        Real exists[3][5];
        for (int k = 0; k < 5; ++k) {
            exists[0][k] = y + k - 2 >= 0 && y + k - 2 < ny ? one : zero;
            exists[1][k] = keep_within(one, at + (k - 2) * (int64)nz, line);
            exists[2][k] = magnitude(z + (k - 2 - 0.5f * (nz - 1))) < 0.5f * nz ? one : zero;
        }
        const Real here = LINE(certainty);
        Real first_order = zero, second_order = zero;
        for (int a = 0; a < 3; ++a) {
            const Real behind = exists[a][1] * NEAR(certainty, -strides[a]), ahead = exists[a][3];
            first_order = first_order + 2.0f * squares[a] * (behind + ahead * here);
            const Real centred = exists[a][0] * behind + 2.0f * exists[a][1] * ahead * here +
                                 exists[a][4] * NEAR(certainty, strides[a]);
            second_order = second_order + 4.0f * squares[a] * squares[a] * centred;
            for (int b = 0; b < a; ++b) {
                const Real back = ahead * NEAR(certainty, -strides[b]) +
                                  exists[a][1] * NEAR(certainty, -strides[a] - strides[b]);
                const Real mixed = exists[b][3] * (behind + ahead * here) + exists[b][1] * back;
                second_order = second_order + 8.0f * squares[a] * squares[b] * mixed;
            }
        }
        PUT_LINE(curvature, first_order + second_penalty * second_order);
    }
}
