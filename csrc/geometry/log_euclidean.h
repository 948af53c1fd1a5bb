// Symmetric positive definite M x M matrices under the log-Euclidean metric: a chart of flat space.
#pragma once

#include "geometry/flat.h"
#include "math/symmetric.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// The core's points are the matrix logarithms. Each entry off the diagonal is stored once and times sqrt(2), so that
// the dot product is the Frobenius product.
template <int M>
struct LogEuclidean : Flat<M*(M + 1) / 2> {
  static constexpr int D = M * (M + 1) / 2, kColumns = M;
  using Core = Flat<D>;
  static constexpr bool kIsChart = true;
  static constexpr double kDotScale = 0;
  Int<M * M> stored;

  BT_INLINE explicit LogEuclidean(int) : Core(D) {}

  // S may carry first derivatives at most.
  template <class S>
  struct ChartPoint {
    using V = typename S::Plain;

    Spectrum<M, V> spectrum;
    Vector<S, D> point;

    ChartPoint() = default;
    template <class Pointer>
    BT_INLINE explicit ChartPoint(Pointer raw) : spectrum(values(symmetric_part<M>(raw))) {
      if constexpr (kIsPlain<S>) {
        point = packed(spectrum.log());
      } else {
        point = packed(plus(spectrum.derivative(change_of(symmetric_part<M>(raw))), spectrum.log()));
      }
    }

    BT_INLINE void adjoint(auto, auto gradient, auto raw) const {
      in_full<M>(spectrum.derivative(unpacked(gradient))).store(raw);
    }

    BT_INLINE void tangent_to_internal(auto raw, auto tangent) const {
      Symmetric<S, M> moved = spectrum.derivative(symmetric_part<M>(raw));
      if constexpr (!kIsPlain<S>) moved = moved - spectrum.derivative(drift(values(moved)));
      packed(moved).store(tangent);
    }

    BT_INLINE void tangent_to_external(auto tangent, auto raw) const {
      Symmetric<S, M> moved = spectrum.derivative(unpacked(tangent), true);
      if constexpr (!kIsPlain<S>) moved = moved + drift(values(unpacked(tangent)));
      in_full<M>(moved).store(raw);
    }

   private:
    static BT_INLINE Symmetric<S, M> plus(const Symmetric<S, M>& a, const Symmetric<V, M>& b) {
      return Symmetric<S, M>::of([&](int i) BT_INLINE_LAMBDA { return a[i] + b[i]; });
    }

    static BT_INLINE Symmetric<S, M> change_of(const Symmetric<S, M>& a) { return plus(a, values(a) * -1); }

    // Returns how the exponential's derivative in a fixed direction changes with the point.
    BT_INLINE Symmetric<S, M> drift(const Symmetric<V, M>& direction) const {
      return change_of(exponential_rate(unpacked(point.at), direction));
    }
  };

  BT_INLINE void to_internal(auto raw, auto point) const {
    ChartPoint<Element<decltype(point)>>(raw).point.store(point);
  }

  BT_INLINE void to_external(auto point, auto raw) const {
    in_full<M>(symmetric_exponential<M>(unpacked(point))).store(raw);
  }

  BT_INLINE void tangent_to_external(auto point, auto tangent, auto raw) const {
    in_full<M>(exponential_rate(unpacked(point), unpacked(tangent))).store(raw);
  }

  // The exponential's derivative is its own adjoint.
  BT_INLINE void to_external_adjoint(auto point, auto cotangent, auto gradient) const {
    packed(exponential_rate(unpacked(point), symmetric_part<M>(cotangent))).store(gradient);
  }

  BT_INLINE void project(auto raw, auto out) const {
    auto matrix = symmetric_part<M>(raw);
    if (!is_clearly_definite<M>(values(matrix))) {
      auto correction = Spectrum<M, typename Element<decltype(raw)>::Plain>(values(matrix)).correction();
      for (int i = 0; i < D; ++i) matrix[i] += correction[i];
    }
    in_full<M>(matrix).store(out);
  }

  BT_INLINE void tangent(auto, auto vector, auto out) const { in_full<M>(symmetric_part<M>(vector)).store(out); }

  BT_INLINE auto inner(auto raw, auto u, auto v) const {
    using S = Element<decltype(raw)>;
    ChartPoint<S> at(raw);
    S first[D], second[D];
    at.tangent_to_internal(u, first + 0);
    at.tangent_to_internal(v, second + 0);
    return dot(D, first + 0, second + 0);
  }

  BT_INLINE void gradient(auto raw, auto vector, auto out) const {
    ChartPoint<Element<decltype(raw)>> at(raw);
    at.tangent_to_external(packed(symmetric_part<M>(vector)).at, out);
    at.tangent_to_external(packed(symmetric_part<M>(out)).at, out);
  }

  BT_INLINE int64_t tape_size(int) const { return 512 * M * M * M; }

 private:
  template <class S>
  static BT_INLINE Vector<S, D> packed(const Vector<S, D>& a) {
    return Vector<S, D>::of([&](int i) BT_INLINE_LAMBDA { return i < M ? a[i] : a[i] * 1.4142135623730951; });
  }

  template <class Pointer>
  static BT_INLINE Vector<Element<Pointer>, D> unpacked(Pointer a) {
    return Vector<Element<Pointer>, D>::of([&](int i)
                                               BT_INLINE_LAMBDA { return i < M ? a[i] : a[i] * 0.7071067811865476; });
  }

  template <class S, class Z>
  static BT_INLINE Vector<S, D> exponential_rate(const Vector<S, D>& at, const Vector<Z, D>& direction) {
    auto line = Vector<Dual<S>, D>::of([&](int i) BT_INLINE_LAMBDA { return Dual<S>(at[i], S(direction[i])); });
    auto image = symmetric_exponential<M>(line);
    return Vector<S, D>::of([&](int i) BT_INLINE_LAMBDA { return image[i][1]; });
  }
};

}  // namespace bezier::BT_TARGET
