// Kendall's shape space of landmarks in M dimensions: centred unit configurations, modulo rotations.
#pragma once

#include "geometry/shape_leg.h"
#include "geometry/shape_transport.h"
#include "geometry/sphere.h"

namespace bezier::BT_TARGET {

template <int M>
struct Kendall : Sphere<0> {
  static constexpr int kColumns = M, kLeastSize = 2 * M;
  static constexpr bool kHasSeries = false, kHasFrames = false, kIsQuotient = true, kHasTeams = true;
  int landmarks;

  BT_INLINE explicit Kendall(int coordinates) : Sphere<0>(coordinates), landmarks(coordinates / M) {}

  BT_INLINE void to_internal(auto raw, auto point) const {
    center(raw, point);
    Sphere<0>::to_internal(point, point);
  }

  BT_INLINE void to_internal_adjoint(auto raw, auto point, auto gradient) const {
    center(raw, raw);
    Sphere<0>::to_internal_adjoint(raw, point, gradient);
    center(raw, raw);
  }

  BT_OUTLINE void align(auto p, auto q, int vectors = 0) const {
    auto rotation = alignment(p, q).rotation;
    for (int64_t i = 0; i < int64_t(vectors + 1) * size; i += M) row_times<M>(q + i, rotation).store(q + i);
  }

  BT_OUTLINE void align_adjoint(auto p, auto q, auto gradient, auto to_p) const {
    using V = Element<decltype(p)>;
    ShapeLeg<M, V> leg = alignment(p, q);
    Matrix<V, M> by_moments = leg.by_moments(V(0), moments(q, gradient));
    Matrix<V, M> from_gradient = transposed<M>(leg.rotation), from_p = transposed<M>(by_moments);
    for (int i = 0; i < size; i += M) {
      (Vector<V, M>::load(to_p + i) + row_times<M>(q + i, by_moments)).store(to_p + i);
      (row_times<M>(gradient + i, from_gradient) + row_times<M>(p + i, from_p)).store(gradient + i);
    }
  }

  BT_OUTLINE auto dist2(auto p, auto q) const {
    auto squares = squares_of_sum_and_difference(p, q, alignment(p, q).rotation);
    return team.share(squared_angle(squares.difference, squares.sum));
  }

  // The alignment is optimal, so its own change adds nothing.
  template <bool kBoth, class V>
  BT_OUTLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    Matrix<V, M> rotation = alignment(p, q).rotation, back = transposed<M>(rotation);
    Weights<V> squares = squares_of_sum_and_difference(p, q, rotation),
               slopes = angle_slopes(squares.difference, squares.sum, seed);
    for (int i = 0; i < size; i += M) {
      auto own = Vector<V, M>::load(p + i), other = row_times<M>(q + i, rotation);
      auto by_sum = (other + own) * slopes.sum, by_difference = (other - own) * slopes.difference;
      (by_sum - by_difference).store(to_p + i);
      if constexpr (kBoth) row_times<M>((by_sum + by_difference).at, back).store(to_q + i);
    }
  }

  BT_OUTLINE void log(auto p, auto q, auto out) const {
    auto rotation = alignment(p, q).rotation;
    for (int i = 0; i < size; i += M) row_times<M>(q + i, rotation).store(out + i);
    Sphere<0>::log<false>(p, out, out);
  }

  // The array that represents a curve may rotate as it goes. That rotates the velocity's array without bending the
  // curve, so its effect is taken out.
  BT_OUTLINE void to_motion(int order, auto jet) const {
    auto vertical = sylvester(jet);
    auto spin = make_horizontal(vertical, jet, jet + size);
    if (order < 2) return;
    remove_spin(jet, spin);
    make_horizontal(vertical, jet, jet + 2 * size);
  }

  BT_OUTLINE void motion_adjoint(int order, auto jet, auto gradients) const {
    using V = Element<decltype(jet)>;
    using Row = Vector<V, M>;
    auto velocity = jet + size, bend = jet + 2 * size, by_velocity = gradients + size, by_bend = gradients + 2 * size;
    Sylvester<V, M> vertical = sylvester(jet);
    Spin<V, M> spin = make_horizontal(vertical, jet, velocity), by_spin = Spin<V, M>::zero();
    if (order == 2) {
      remove_spin(jet, spin);
      Spin<V, M> second = vertical.solve(skew_moments(jet, bend));
      add_times_skew(jet, second * -1, bend);
      Sphere<0>::motion_adjoint(2, jet, gradients);
      make_horizontal_adjoint(vertical, jet, bend, second, by_spin, by_bend, gradients);
      for (int i = 0; i < size; i += M) (Row::load(velocity + i) * 2 + times_skew<M, V>(jet + i, spin)).store(bend + i);
      by_spin = skew_moments(by_bend, bend);
      add_times_skew(by_bend, spin, by_velocity);
    }
    make_horizontal_adjoint(vertical, jet, velocity, spin, by_spin, by_velocity, gradients);
    if (order == 2) add_times_skew(by_bend, spin, by_velocity);
  }

  // This takes two passes over the landmarks: one for the moments, which give the alignment and the angle, and one to
  // mix.
  template <class S>
  BT_OUTLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    ShapeLeg<M, S> leg = alignment(p, q);
    leg.template find_weights<false>(blend);
    Matrix<S, M> on_q = leg.rotation * leg.weights.q;
    for (int i = 0; i < size; i += M) {
      (Vector<S, M>::load(p + i) * leg.weights.p + row_times<M>(q + i, on_q)).store(out + i);
    }
  }

  template <class V>
  BT_OUTLINE void geodesic_adjoint(const Blend<V>& blend, auto p, auto q, auto gradient, auto to_q) const {
    ShapeLeg<M, V> leg = alignment(p, q);
    leg.template find_weights<true>(blend);
    Matrix<V, M> by_on_q = moments(q, gradient);
    Matrix<V, M> by_moments =
        leg.by_moments(leg.by_versine(dot_product(p, gradient), by_on_q), by_on_q * leg.weights.q);
    Matrix<V, M> from_gradient = transposed<M>(leg.rotation) * leg.weights.q, from_p = transposed<M>(by_moments);
    for (int i = 0; i < size; i += M) {
      auto row = Vector<V, M>::load(gradient + i);
      auto added = row_times<M>(row.at, from_gradient) + row_times<M>(p + i, from_p);
      (Vector<V, M>::load(to_q + i) + added).store(to_q + i);
      (row * leg.weights.p + row_times<M>(q + i, by_moments)).store(gradient + i);
    }
  }

  BT_INLINE int64_t tape_size(int vectors) const {
    int64_t correction = M == 3 && vectors > 0 ? kCorrectionPieces * (kCorrectionTerms * vectors * 56 + 512) : 0;
    return 256 * int64_t(size) + 2048 * M + correction;
  }

  BT_OUTLINE void tangent_to_internal(auto point, auto raw, auto tangent) const {
    center(raw, tangent);
    make_horizontal(sylvester(point), point, tangent);
  }

  // O'Neill's formula, in which p A(x, y) is the vertical part of the derivative of y along x.
  BT_OUTLINE void curvature(auto p, auto u, auto v, auto w, auto out) const {
    using S = Element<decltype(p)>;
    if constexpr (M == 2) {  // A is a number, and turning keeps a vector horizontal.
      curvature_from_spins(u, v, w, skew_moments(v, w), skew_moments(w, u), skew_moments(v, u) * 2, out);
    } else {
      Sylvester<S, M> vertical = sylvester(p);
      curvature_from_spins(u, v, w, vertical.solve(skew_moments(v, w)), vertical.solve(skew_moments(w, u)),
                           vertical.solve(skew_moments(v, u)) * 2, out);
      make_horizontal(vertical, p, out);
    }
  }

  // Parallel transport is the sphere's, after a correction p A + step B that keeps the vector horizontal. Along
  // the chord x(s) = p + s d, a geodesic of the cone over shape space, the correction is the integral of x(s) a(s).
  template <int kVectors>
  BT_OUTLINE void advance(auto p, auto step) const {
    using S = Element<decltype(p)>;
    Arc<S> arc(dot_product(step, step));
    S drop = arc.versine * arc.square;  // d = sinc * step - drop * p
    if constexpr (kVectors > 0) transport_all<kVectors>(arc, drop, p, step);
    for (int i = 0; i < size; ++i) p[i] += arc.sinc * step[i] - drop * p[i];
  }

 private:
  template <int kVectors, class S>
  BT_INLINE void transport_all(const Arc<S>& arc, const S& drop, auto p, auto step) const {
    Spin<S, M> start[kVectors], on_p[kVectors], on_d[kVectors];
    for (int field = 0; field < kVectors; ++field)
      start[field] = skew_moments(p + int64_t(field + 1) * size, step) * arc.sinc;
    if constexpr (M == 2) {
      for (int field = 0; field < kVectors; ++field) {
        on_d[field] = start[field] * (1 / (2 - drop));
        on_p[field] = on_d[field] * 2;
      }
    } else {
      auto pp = inertia(moments(p, p));
      auto ps = inertia(moments(p, step)) * arc.sinc;
      auto ss = inertia(moments(step, step)) * (arc.sinc * arc.sinc);
      auto pd = ps - pp * drop;
      integrate_correction(pp, pd * 2, ss - (ps + pd) * drop, kVectors, start, on_p, on_d);
    }
    for (int field = 0; field < kVectors; ++field) {
      transport_vector(arc, p, step, on_p[field] - on_d[field] * drop, on_d[field] * arc.sinc,
                       p + int64_t(field + 1) * size);
    }
  }

  // Returns the M x M matrix a^T b.
  template <class P>
  BT_OUTLINE Matrix<Element<P>, M> moments(P a, P b) const {
    return team.sum(cross_moments<M>(landmarks, a, b));
  }

  template <class P>
  BT_INLINE ShapeLeg<M, Element<P>> alignment(P p, P q) const {
    ShapeLeg<M, Element<P>> leg;
    leg.align(moments(q, p));
    return leg;
  }

  // Returns |q R + p|^2 and |q R - p|^2.
  template <class S>
  BT_INLINE Weights<S> squares_of_sum_and_difference(auto p, auto q, const Matrix<S, M>& rotation) const {
    Weights<S> squares{S(0), S(0)};
    for (int i = 0; i < size; i += M) {
      auto own = Vector<S, M>::load(p + i), other = row_times<M>(q + i, rotation);
      auto sum = other + own, difference = other - own;
      squares.sum += dot(M, sum.at, sum.at);
      squares.difference += dot(M, difference.at, difference.at);
    }
    return {team.sum(squares.sum), team.sum(squares.difference)};
  }

  // Makes a centred vector horizontal, and returns the spin of the vertical part that it has removed.
  template <class P, class S = Element<P>>
  BT_INLINE Spin<S, M> make_horizontal(const Sylvester<S, M>& vertical, P p, P vector) const {
    Matrix<S, M> seen = moments(p, vector);
    Spin<S, M> spin = vertical.solve(spin_of<M>(seen));
    S share = sum_of(M, [&](int i) BT_INLINE_LAMBDA { return seen[i * (M + 1)]; });
    for (int i = 0; i < size; i += M) {
      using Row = Vector<S, M>;
      (Row::load(vector + i) - Row::load(p + i) * share - times_skew<M, S>(p + i, spin)).store(vector + i);
    }
    return spin;
  }

  // This is the adjoint of removing the vertical part. `vector` is what was left after the removal.
  template <class P, class V = Element<P>>
  BT_OUTLINE void make_horizontal_adjoint(const Sylvester<V, M>& vertical, P p, P vector, const Spin<V, M> spin,
                                          const Spin<V, M> by_spin, P by_vector, P by_p) const {
    Spin<V, M> back = vertical.solve(by_spin - skew_moments(p, by_vector));
    for (int i = 0; i < size; i += M) {
      auto row = Vector<V, M>::load(by_vector + i) + times_skew<M, V>(p + i, back);
      row.store(by_vector + i);
      (Vector<V, M>::load(by_p + i) + times_skew<M, V>(row.at, spin) - times_skew<M, V>(vector + i, back))
          .store(by_p + i);
    }
  }

  // Takes out of a jet's second derivative what the spin adds to it. Its velocity must be horizontal.
  template <class P, class V = Element<P>>
  BT_OUTLINE void remove_spin(P jet, const Spin<V, M> spin) const {
    using Row = Vector<V, M>;
    for (int i = 0; i < size; i += M) {
      Row swept = Row::load(jet + size + i) * 2 + times_skew<M, V>(jet + i, spin);
      (Row::load(jet + 2 * size + i) - times_skew<M, V>(swept.at, spin)).store(jet + 2 * size + i);
    }
  }

  BT_INLINE void center(auto from, auto to) const {
    using Row = Vector<Element<decltype(to)>, M>;
    Row mean = Row::zero();
    for (int i = 0; i < size; i += M) mean = mean + Row::load(from + i);
    mean = team.sum(mean) * (1.0 / team.all(landmarks));
    int held = team.held(landmarks) * M;
    for (int i = 0; i < held; i += M) (Row::load(from + i) - mean).store(to + i);
    for (int i = held; i < size && team.is_on(); i += M) Row::zero().store(to + i);
  }

  template <class P>
  BT_OUTLINE Sylvester<Element<P>, M> sylvester(P p) const {
    return Sylvester<Element<P>, M>(moments(p, p));
  }

  // Returns the spin of a^T b - b^T a.
  template <class P>
  BT_OUTLINE Spin<Element<P>, M> skew_moments(P a, P b) const {
    return team.sum(spin_of<M>(cross_moments<M>(landmarks, a, b)));
  }

  template <class P>
  BT_OUTLINE void add_times_skew(P x, const Spin<Element<P>, M>& spin, P to) const {
    using S = Element<P>;
    for (int i = 0; i < size; i += M) (Vector<S, M>::load(to + i) + times_skew<M, S>(x + i, spin)).store(to + i);
  }

  // Writes the sphere's curvature term, plus each of the three vectors times its spin.
  template <class P, class S = Element<P>>
  BT_OUTLINE void curvature_from_spins(P u, P v, P w, const Spin<S, M> of_u, const Spin<S, M> of_v,
                                       const Spin<S, M> of_w, P out) const {
    S on_u = dot_product(v, w), on_v = dot_product(u, w);
    for (int i = 0; i < size; i += M) {
      auto turned = times_skew<M, S>(u + i, of_u) + times_skew<M, S>(v + i, of_v) + times_skew<M, S>(w + i, of_w);
      (Vector<S, M>::load(u + i) * on_u - Vector<S, M>::load(v + i) * on_v + turned).store(out + i);
    }
  }

  // Adds p and the step, each times its spin, to the vector, and transports it as on the sphere. The sphere's term may
  // use the vector as it was, since the step is horizontal and so orthogonal to both additions.
  template <class P, class S>
  BT_OUTLINE void transport_vector(const Arc<S>& arc, P p, P step, const Spin<S, M> of_p, const Spin<S, M> of_step,
                                   P vector) const {
    using Row = Vector<S, M>;
    S along = dot_product(vector, step), on_p = along * arc.sinc, on_step = along * arc.versine;
    for (int i = 0; i < size; i += M) {
      Row turned = times_skew<M, S>(p + i, of_p) + times_skew<M, S>(step + i, of_step);
      (Row::load(vector + i) - Row::load(p + i) * on_p - Row::load(step + i) * on_step + turned).store(vector + i);
    }
  }

  // Each column has its own chain of additions here, which shortens the latency.
  template <class P>
  BT_INLINE Element<P> dot_product(P a, P b) const {
    auto sums = Vector<Element<P>, M>::zero();
    for (int i = 0; i < size; i += M) {
      BT_UNROLL
      for (int column = 0; column < M; ++column) sums[column] += a[i + column] * b[i + column];
    }
    return team.sum(M == 2 ? sums[0] + sums[1] : sums[0] + sums[1] + sums[M - 1]);
  }
};

}  // namespace bezier::BT_TARGET
