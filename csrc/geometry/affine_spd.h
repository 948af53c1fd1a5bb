// Symmetric positive definite M x M matrices under the affine-invariant metric. Each formula moves its base point to
// the identity by a Cholesky factor, works there, and moves back. 2 x 2 matrices are padded to 3 x 3, so that both
// sizes share their long code.
#pragma once

#include "geometry/log_euclidean.h"
#include "math/matrix_power.h"

namespace bezier::BT_TARGET {

template <int M>
struct AffineSpd : Flat<0> {
  static constexpr int kColumns = M;
  static constexpr double kDotScale = 0;
  static constexpr bool kHasTransport = true;
  Int<M * M> stored;

  BT_INLINE explicit AffineSpd(int) : Flat<0>(M * M) {}

  BT_INLINE void to_internal(auto raw, auto point) const { LogEuclidean<M>(size).project(raw, point); }
  BT_INLINE void to_internal_adjoint(auto raw, auto, auto gradient) const { write(vector_at(gradient), raw); }
  BT_INLINE void tangent_to_internal(auto, auto raw, auto tangent) const { write(vector_at(raw), tangent); }

  template <class S>
  BT_OUTLINE void geodesic(const Blend<S>& blend, auto p, auto q, auto out) const {
    const Cholesky<S> at(point_at(p));
    write(at.coloured(symmetric_power(at.whitened(point_at(q)), blend.t)), out);
  }

  // The power's derivative is its own adjoint. The gradient in p follows from that in q, since a congruence of both
  // ends is one of the result.
  template <class S>
  BT_OUTLINE void geodesic_adjoint(const Blend<S>& blend, auto p, auto q, auto gradient, auto to_q) const {
    const Cholesky<S> at(point_at(p));
    const Symmetric<S, 3> end = at.whitened(point_at(q)), seed = at.cowhitened(vector_at(gradient));
    auto line = Symmetric<Dual<S>, 3>::of([&](int i) BT_INLINE_LAMBDA { return Dual<S>(end[i], seed[i]); });
    line = symmetric_power(line, Dual<S>(blend.t));
    auto term = [&](int k) { return Symmetric<S, 3>::of([&](int i) BT_INLINE_LAMBDA { return line[i][k]; }); };
    write(vector_at(to_q) + at.cocoloured(term(1)), to_q);
    write(at.cocoloured(symmetric_product(seed, term(0)) - symmetric_product(term(1), end)), gradient);
  }

  // The covariant acceleration is x'' - x' x^-1 x'.
  BT_OUTLINE void to_motion(int order, auto jet) const {
    if (order < 2) return;
    const auto at = factored(jet);
    const auto velocity = at.whitened(vector_at(jet + size));
    write(vector_at(jet + 2 * size) - at.coloured(symmetric_product(velocity, velocity)), jet + 2 * size);
  }

  BT_OUTLINE void motion_adjoint(int order, auto jet, auto gradients) const {
    if (order < 2) return;
    const auto at = factored(jet);
    const auto velocity = at.whitened(vector_at(jet + size)), seed = at.cowhitened(vector_at(gradients + 2 * size));
    write(vector_at(gradients) + at.cocoloured(congruent(in_full<3>(velocity), seed)), gradients);
    write(vector_at(gradients + size) - at.cocoloured(symmetric_product(seed, velocity)) * 2, gradients + size);
  }

  BT_OUTLINE auto inner(auto p, auto u, auto v) const {
    const auto at = factored(p);
    return trace_of_product(at.whitened(vector_at(u)), at.whitened(vector_at(v)));
  }

  BT_OUTLINE void gradient(auto p, auto raw, auto out) const {
    write(congruent(in_full<3>(point_at(p)), vector_at(raw)), out);
  }

  BT_OUTLINE auto dist2(auto p, auto q) const {
    const auto log = symmetric_logarithm(factored(p).whitened(point_at(q)));
    return trace_of_product(log, log);
  }

  template <bool kBoth, class V>
  BT_OUTLINE void dist2_adjoint(auto p, auto q, V seed, auto to_p, auto to_q) const {
    const auto at = factored(p);
    write(at.cocoloured(symmetric_logarithm(at.whitened(point_at(q)))) * (-2 * seed), to_p);
    if constexpr (kBoth) dist2_adjoint<false>(q, p, seed, to_q, to_q);
  }

  BT_OUTLINE void log(auto p, auto q, auto out) const {
    const auto at = factored(p);
    write(at.coloured(symmetric_logarithm(at.whitened(point_at(q)))), out);
  }

  BT_OUTLINE void exp(auto p, auto step, auto out) const {
    const auto at = factored(p);
    write(at.coloured(symmetric_exponential<3>(at.whitened(vector_at(step)))), out);
  }

  BT_OUTLINE void transport(auto p, auto q, auto v) const {
    const auto at = factored(p);
    const auto root = symmetric_power(at.whitened(point_at(q)), Element<decltype(p)>(0.5));
    write(at.coloured(congruent(in_full<3>(root), at.whitened(vector_at(v)))), v);
  }

  BT_INLINE int64_t tape_size(int) const { return 8192; }

 private:
  template <class Pointer, class S = Element<Pointer>>
  static BT_INLINE Symmetric<S, 3> padded(Pointer matrix, double corner) {
    Symmetric<S, M> own = symmetric_part<M>(matrix);
    if constexpr (M == 3) {
      return own;
    } else {
      return {{own[0], own[1], S(corner), own[2], S(0), S(0)}};
    }
  }

  static BT_INLINE auto point_at(auto matrix) { return padded(matrix, 1); }
  static BT_INLINE auto vector_at(auto matrix) { return padded(matrix, 0); }
  static BT_INLINE auto factored(auto p) { return Cholesky<Element<decltype(p)>>(point_at(p)); }

  static BT_INLINE void write(const auto& a, auto matrix) {
    BT_UNROLL
    for (int i = 0; i < M * M; ++i) matrix[i] = a[SymmetricIndex<3>::of(i / M, i % M)];
  }
};

}  // namespace bezier::BT_TARGET
