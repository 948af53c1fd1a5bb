// Kendall's shape space of landmarks in M dimensions: centred unit configurations, modulo rotations.
#pragma once

#include "geometry/shape_leg.h"
#include "geometry/shape_transport.h"
#include "geometry/sphere.h"

namespace bezier::BT_TARGET {

template <int M>
struct Kendall : Sphere<0> {
  static constexpr int kColumns = M, kLeastSize = 2 * M;
  static constexpr bool kHasSeries = false, kHasFrames = false;
  int landmarks;

  BT_INLINE explicit Kendall(int coordinates) : Sphere<0>(coordinates), landmarks(coordinates / M) {}

  BT_INLINE void enter(auto raw, auto point) const {
    center(raw, point);
    Sphere<0>::enter(point, point);
  }

  BT_INLINE void enter_adjoint(auto raw, auto point, auto gradient) const {
    center(raw, raw);
    Sphere<0>::enter_adjoint(raw, point, gradient);
    center(raw, raw);
  }

  // Two passes over the landmarks: one for the moments, which give the alignment and the angle, and one to mix.
  template <class S>
  BT_OUTLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    ShapeLeg<M, S> leg;
    leg.align(cross_moments<M>(landmarks, q, p));
    leg.template weigh<false>(blend);
    Matrix<S, M> on_q = leg.rotation * leg.weights.q;
    for (int i = 0; i < size; i += M) {
      (Vector<S, M>::load(p + i) * leg.weights.p + row_times<M>(q + i, on_q)).store(out + i);
    }
  }

  template <class V>
  BT_OUTLINE void geodesic_adjoint(const Blend<V>& blend, auto p, auto q, auto gradient, auto to_q) const {
    ShapeLeg<M, V> leg;
    leg.align(cross_moments<M>(landmarks, q, p));
    leg.template weigh<true>(blend);
    Matrix<V, M> by_moments = leg.by_moments(dot(size, p, gradient), cross_moments<M>(landmarks, q, gradient));
    Matrix<V, M> from_gradient = transposed<M>(leg.rotation) * leg.weights.q, from_p = transposed<M>(by_moments);
    for (int i = 0; i < size; i += M) {
      auto row = Vector<V, M>::load(gradient + i);
      auto added = row_times<M>(row.at, from_gradient) + row_times<M>(p + i, from_p);
      (Vector<V, M>::load(to_q + i) + added).store(to_q + i);
      (row * leg.weights.p + row_times<M>(q + i, by_moments)).store(gradient + i);
    }
  }

  BT_INLINE int64_t tape_size() const {
    return 256 * int64_t(size) + 2048 + (M == 3 ? kCorrectionPieces * (kCorrectionTerms * 3 * 56 + 512) : 0);
  }

  BT_OUTLINE void enter_tangent(auto point, auto raw, auto tangent) const {
    center(raw, tangent);
    Sphere<0>::enter_tangent(point, tangent, tangent);
    remove_rotation(sylvester(point), point, tangent);
  }

  // O'Neill's formula, in which p A(x, y) is the vertical part of the derivative of y along x.
  BT_OUTLINE void curvature(auto p, auto u, auto v, auto w, auto out) const {
    using S = Element<decltype(p)>;
    if constexpr (M == 2) {  // A is a number, and turning keeps a vector horizontal.
      combine(u, v, w, twist(v, w), twist(w, u), twist(v, u) * 2, out);
    } else {
      Sylvester<S, M> vertical = sylvester(p);
      combine(u, v, w, vertical.solve(twist(v, w)), vertical.solve(twist(w, u)), vertical.solve(twist(v, u)) * 2, out);
      Sphere<0>::enter_tangent(p, out, out);
      remove_rotation(vertical, p, out);
    }
  }

  // Parallel transport is the sphere's, after a correction p A + step B that keeps the vector horizontal. Along
  // the chord x(s) = p + s d, a geodesic of the cone over shape space, the correction is the integral of x(s) a(s).
  template <int kVectors>
  BT_OUTLINE void advance(auto p, auto step) const {
    using S = Element<decltype(p)>;
    Arc<S> arc(overlap(step, step));
    S drop = arc.versine * arc.square;  // d = sinc * step - drop * p
    Spin<S, M> start[kVectors], on_p[kVectors], on_d[kVectors];
    for (int field = 0; field < kVectors; ++field) start[field] = twist(p + int64_t(field + 1) * size, step) * arc.sinc;
    if constexpr (M == 2) {
      for (int field = 0; field < kVectors; ++field) {
        on_d[field] = start[field] * (1 / (2 - drop));
        on_p[field] = on_d[field] * 2;
      }
    } else {
      auto pp = inertia(cross_moments<3>(landmarks, p, p));
      auto ps = inertia(cross_moments<3>(landmarks, p, step)) * arc.sinc;
      auto ss = inertia(cross_moments<3>(landmarks, step, step)) * (arc.sinc * arc.sinc);
      auto pd = ps - pp * drop;
      integrate_correction(pp, pd * 2, ss - (ps + pd) * drop, kVectors, start, on_p, on_d);
    }
    for (int field = 0; field < kVectors; ++field) {
      carry(arc, p, step, on_p[field] - on_d[field] * drop, on_d[field] * arc.sinc, p + int64_t(field + 1) * size);
    }
    for (int i = 0; i < size; ++i) p[i] += arc.sinc * step[i] - drop * p[i];
  }

 private:
  BT_INLINE void center(auto from, auto to) const {
    using Row = Vector<Element<decltype(to)>, M>;
    Row mean = Row::zero();
    for (int i = 0; i < size; i += M) mean = mean + Row::load(from + i);
    mean = mean * (1.0 / landmarks);
    for (int i = 0; i < size; i += M) (Row::load(from + i) - mean).store(to + i);
  }

  template <class P>
  BT_OUTLINE Sylvester<Element<P>, M> sylvester(P p) const {
    return Sylvester<Element<P>, M>(cross_moments<M>(landmarks, p, p));
  }

  // The spin of a^T b - b^T a.
  template <class P>
  BT_OUTLINE Spin<Element<P>, M> twist(P a, P b) const {
    return spin_of<M>(cross_moments<M>(landmarks, a, b));
  }

  template <class P>
  BT_OUTLINE void add_turned(P x, const Spin<Element<P>, M>& spin, P to) const {
    using S = Element<P>;
    for (int i = 0; i < size; i += M) (Vector<S, M>::load(to + i) + turn<M, S>(x + i, spin)).store(to + i);
  }

  // The sphere's curvature, plus the three vectors turned by their spins.
  template <class P, class S = Element<P>>
  BT_OUTLINE void combine(P u, P v, P w, const Spin<S, M> of_u, const Spin<S, M> of_v, const Spin<S, M> of_w,
                          P out) const {
    S on_u = overlap(v, w), on_v = overlap(u, w);
    for (int i = 0; i < size; i += M) {
      auto turned = turn<M, S>(u + i, of_u) + turn<M, S>(v + i, of_v) + turn<M, S>(w + i, of_w);
      (Vector<S, M>::load(u + i) * on_u - Vector<S, M>::load(v + i) * on_v + turned).store(out + i);
    }
  }

  // Adds p and the step, turned by their spins, to the vector and carries it as on the sphere. The sphere's share
  // is that of the vector before, since the step is horizontal and so orthogonal to both additions.
  template <class P, class S>
  BT_OUTLINE void carry(const Arc<S>& arc, P p, P step, const Spin<S, M> of_p, const Spin<S, M> of_step,
                        P vector) const {
    using Row = Vector<S, M>;
    S along = overlap(vector, step), on_p = along * arc.sinc, on_step = along * arc.versine;
    for (int i = 0; i < size; i += M) {
      Row turned = turn<M, S>(p + i, of_p) + turn<M, S>(step + i, of_step);
      (Row::load(vector + i) - Row::load(p + i) * on_p - Row::load(step + i) * on_step + turned).store(vector + i);
    }
  }

  // The dot product, as one chain of additions for each column.
  template <class P>
  BT_INLINE Element<P> overlap(P a, P b) const {
    auto sums = Vector<Element<P>, M>::zero();
    for (int i = 0; i < size; i += M) {
      repeat<true>(M, [&](int column) BT_INLINE_LAMBDA { sums[column] += a[i + column] * b[i + column]; });
    }
    return M == 2 ? sums[0] + sums[1] : sums[0] + sums[1] + sums[M - 1];
  }

  BT_INLINE void remove_rotation(const auto& vertical, auto p, auto vector) const {
    add_turned(p, vertical.solve(twist(vector, p)), vector);
  }
};

}  // namespace bezier::BT_TARGET
