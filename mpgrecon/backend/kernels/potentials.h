// The potential psi(t) of a difference t between two voxels, and ADMM's step for it.
//
// ADMM minimises weight psi(v) - b v + mu / 2 (v - t)^2 over v and adds mu (t - v) to b.
// `multiplier` gives that new b from pushed = b + mu t. `steps` bounds any inner iteration.
#pragma once

struct Absolute {
    template <class T> static FORMULA T value(T t, float) { return magnitude(t); }
    template <class T> static FORMULA T slope(T t, float) {
        return t == 0.0f ? t : t * reciprocal(greater(magnitude(t), 1e-30f));
    }
    // Soft thresholding of v is clipping of b.
    template <class T> static FORMULA T multiplier(T, T pushed, T weight, float, float, int) {
        return lesser(greater(pushed, -weight), weight);
    }
};

struct Huber {
    template <class T> static FORMULA T value(T t, float delta) {
        return magnitude(t) < delta ? t * t * (0.5f / delta) : magnitude(t) - 0.5f * delta;
    }
    template <class T> static FORMULA T slope(T t, float delta) {
        return lesser(greater(t * (1.0f / delta), -1.0f), 1.0f);
    }
    template <class T>
    static FORMULA T multiplier(T, T pushed, T weight, float mu, float delta, int) {
        return lesser(greater(pushed * weight * reciprocal(weight + mu * delta), -weight), weight);
    }
};

// psi = delta a^2 / (q (1 + a^(2 - q))), with a = |t| / delta.
struct Qggmrf {
    static constexpr float Q = 1.2f;

    template <class T> static FORMULA T power(T t, float delta) {
        return exponential((2.0f - Q) * logarithm(magnitude(t) * (1.0f / delta) + 1e-20f));
    }
    // psi'(t) / t: the curvature of the tightest parabola that lies above psi and touches it at t.
    template <class T> static FORMULA T secant(T t, float delta) {
        const T r = power(t, delta);
        return (2.0f + Q * r) * reciprocal((1.0f + r) * (1.0f + r) * (Q * delta));
    }
    template <class T> static FORMULA T value(T t, float delta) {
        return t * t * reciprocal((1.0f + power(t, delta)) * (Q * delta));
    }
    template <class T> static FORMULA T slope(T t, float delta) { return t * secant(t, delta); }
    // Each step minimises with that parabola in place of psi, starting from v = t.
    template <class T>
    static FORMULA T multiplier(T t, T pushed, T weight, float mu, float delta, int steps) {
        T v = t, curvature = t;
        for (int step = 0; step < steps; ++step) {
            curvature = weight * secant(v, delta);
            v = pushed * reciprocal(curvature + mu);
        }
        return curvature * v;
    }
};

// Each name makes the kernels update_differences_<name> and potential_terms_<name>.
#define FOR_EACH_POTENTIAL(X) X(l1, Absolute) X(huber, Huber) X(qggmrf, Qggmrf)
