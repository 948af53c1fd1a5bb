// A curve's derivatives in time, from de Casteljau's triangle on power series. A jet is a point with its first N
// derivatives stored behind it.
//
// The backward pass is the plain adjoint on the same series. If its input has the jet's gradients as its terms, in
// reverse order, then the last term of its result is the gradient in the control points.
#pragma once

#include "algorithms/splines/de_casteljau.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// Turns the coefficients of power series into derivatives.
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
class JetTriangle {
 public:
  using S = Series<V, N>;

  static BT_INLINE int64_t bytes(const G& geometry, int degree, bool has_adjoint) {
    DeCasteljau<G, 0> widest(geometry, degree);
    return (1 + has_adjoint) * Arena::bytes<S>(widest.controls_size()) + Arena::bytes<S>(room(widest, has_adjoint));
  }

  // Reserves memory for degrees up to this one.
  BT_INLINE JetTriangle(const G& geometry, int degree, bool has_adjoint, Arena& arena)
      : algorithm_(geometry, degree),
        has_adjoint_(has_adjoint),
        controls_(arena.take<S>(algorithm_.controls_size())),
        triangle_(arena.take<S>(room(algorithm_, has_adjoint))),
        gradients_(arena.take<S>(has_adjoint ? algorithm_.controls_size() : 0)),
        blend_(S(0)) {}

  // Starts a curve of this degree, and returns where the caller must put its control points.
  BT_INLINE Span<S> controls(int degree) {
    algorithm_.degree = degree;
    return controls_;
  }

  // Runs the triangle at the time t, which advances at `rate`. `terms` is the length of the slerp series, or 0 for
  // none. Without `needs_jet` it skips the last level, which the backward pass does not read.
  BT_OUTLINE void forward(const V t, const V rate, int terms, auto jet, bool needs_jet) {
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

  // After `forward`, this turns the gradients in the jet into those in the control points, and adds them to the sums.
  BT_OUTLINE void backward(auto by_jet, auto sums) const {
    const DeCasteljau<G, 0> algorithm = algorithm_;
    from_jet_gradient(algorithm.geometry.size, by_jet, gradients_);
    algorithm.backward(Blend<S>(blend_), controls_, triangle_, gradients_);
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
