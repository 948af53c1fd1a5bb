// A curve's derivatives in time, from de Casteljau's triangle on power series. A jet is a point with its first N
// derivatives stored behind it.
//
// The way back is the plain adjoint on the same series: with the jet's gradients as its terms, in reverse order, the
// last term of the result is the gradient in the control points.
#pragma once

#include "algorithms/de_casteljau.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

BT_INLINE void to_jet(auto size, auto series, auto jet) {
  BT_UNROLL
  for (int k = 0; k < Element<decltype(series)>::kOrder + 1; ++k) {
    for (int i = 0; i < size; ++i) jet[int64_t(k) * size + i] = term(series[i], k) * factorial(k);
  }
}

BT_INLINE void from_jet_gradient(auto size, auto by_jet, auto series) {
  constexpr int N = Element<decltype(series)>::kOrder;
  BT_UNROLL
  for (int k = 0; k < N + 1; ++k) {
    for (int i = 0; i < size; ++i) term(series[i], N - k) = by_jet[int64_t(k) * size + i] * factorial(k);
  }
}

template <class G, class V, int N>
class Jets {
 public:
  using S = Series<V, N>;

  static BT_INLINE int64_t bytes(const G& geometry, int degree, bool has_adjoint) {
    DeCasteljau<G, 0> widest(geometry, degree);
    return (1 + has_adjoint) * Arena::bytes<S>(widest.controls_size()) + Arena::bytes<S>(room(widest, has_adjoint));
  }

  // For degrees up to this one.
  BT_INLINE Jets(const G& geometry, int degree, bool has_adjoint, Arena& arena)
      : algorithm_(geometry, degree),
        has_adjoint_(has_adjoint),
        controls_(arena.take<S>(algorithm_.controls_size())),
        triangle_(arena.take<S>(room(algorithm_, has_adjoint))),
        gradients_(arena.take<S>(has_adjoint ? algorithm_.controls_size() : 0)),
        blend_(S(0)) {}

  // Where the caller must put the control points of the next curve.
  BT_INLINE Span<S> controls(int degree) {
    algorithm_.degree = degree;
    return controls_;
  }

  // `terms` is for Blend.
  BT_OUTLINE void descend(const V t, const V rate, int terms, auto jet, bool needs_jet) {
    const DeCasteljau<G, 0> algorithm = algorithm_;
    const Blend<S> blend = blend_ = Blend<S>(variable<S>(t, rate), terms, coefficients_);
    Span<S> point = algorithm.level(controls_, triangle_, has_adjoint_ ? algorithm.degree : algorithm.degree > 0);
    // Without an adjoint, each level overwrites the one before.
    Span<S> from = controls_, to = triangle_;
    for (int legs = algorithm.degree; legs > (needs_jet ? 0 : 1); --legs) {
      algorithm.blend_level(blend, legs, from, to);
      from = to;
      if (has_adjoint_) to = to + algorithm.at(legs);
    }
    if (needs_jet) to_jet(algorithm.geometry.size, point, jet);
  }

  // After `descend`: adds to the sums the gradients in the control points, from those in the jet.
  BT_OUTLINE void ascend(auto by_jet, auto sums) const {
    const DeCasteljau<G, 0> algorithm = algorithm_;
    from_jet_gradient(algorithm.geometry.size, by_jet, gradients_);
    algorithm.ascend(Blend<S>(blend_), controls_, triangle_, gradients_);
    for (int64_t i = 0; i < algorithm.controls_size(); ++i) sums[i] += term(gradients_[i], N);
  }

 private:
  static BT_INLINE int64_t room(const DeCasteljau<G, 0>& widest, bool has_adjoint) {
    return has_adjoint ? widest.triangle_size() : widest.at(widest.degree);
  }

  DeCasteljau<G, 0> algorithm_;
  bool has_adjoint_;
  Span<S> controls_, triangle_, gradients_;
  Blend<S> blend_;
  typename Blend<S>::Coefficients coefficients_;
};

}  // namespace bezier::BT_TARGET
