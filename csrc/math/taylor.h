// Forward-mode derivatives: any formula run on power series in one variable also yields its own series.
#pragma once

#include "math/lanes.h"

namespace bezier::BT_TARGET {

// A power series, cut after the power N. Its terms may themselves be numbers with derivatives in something else.
template <class V, int N>
struct Taylor {
  using Plain = typename V::Plain;
  static constexpr int kOrder = N + V::kOrder;
  template <class C>
  using IfConstant = std::enable_if_t<std::is_arithmetic_v<C> || std::is_same_v<C, Plain> || std::is_same_v<C, V>, int>;

  V terms[N + 1];

  Taylor() = default;
  template <class C, IfConstant<C> = 0>
  BT_INLINE explicit Taylor(const C& constant) : Taylor(V(constant), V(0)) {}
  BT_INLINE Taylor(const V& constant, const V& rate) {
    terms[0] = constant;
    terms[1] = rate;
    if constexpr (N > 1) terms[2] = V(0);
    if constexpr (N > 2) terms[3] = V(0);
  }

  BT_INLINE V& operator[](int power) { return terms[power]; }
  BT_INLINE const V& operator[](int power) const { return terms[power]; }

// The powers are written out, because loops in so many small functions would double the time of the build.
#define BT_FOR_EACH_POWER(term)                                      \
  Taylor result;                                                     \
  {                                                                  \
    constexpr int k = 0;                                             \
    result.terms[k] = term;                                          \
  }                                                                  \
  {                                                                  \
    constexpr int k = 1;                                             \
    result.terms[k] = term;                                          \
  }                                                                  \
  if constexpr (constexpr int k = 2; N >= k) result.terms[k] = term; \
  if constexpr (constexpr int k = 3; N >= k) result.terms[k] = term; \
  return result

  using In = const Taylor&;
  friend BT_INLINE Taylor operator+(In a, In b) { BT_FOR_EACH_POWER(a.terms[k] + b.terms[k]); }
  friend BT_INLINE Taylor operator-(In a, In b) { BT_FOR_EACH_POWER(a.terms[k] - b.terms[k]); }
  friend BT_INLINE Taylor operator-(In a) { BT_FOR_EACH_POWER(-a.terms[k]); }
  friend BT_INLINE Taylor operator*(In a, In b) { BT_FOR_EACH_POWER((convolved<k, 0, k>(a, b))); }
  template <class C, IfConstant<C> = 0>
  friend BT_INLINE Taylor operator*(In a, const C& b) {
    BT_FOR_EACH_POWER(a.terms[k] * b);
  }
  friend BT_INLINE Taylor select(Mask<typename Plain::Real> mask, In a, In b) {
    BT_FOR_EACH_POWER(select(mask, a.terms[k], b.terms[k]));
  }
#undef BT_FOR_EACH_POWER

  template <class C, IfConstant<C> = 0>
  friend BT_INLINE Taylor operator*(const C& a, In b) {
    return b * a;
  }
  template <class C, IfConstant<C> = 0>
  friend BT_INLINE Taylor operator+(Taylor a, const C& b) {
    a.terms[0] = a.terms[0] + b;
    return a;
  }
  template <class C, IfConstant<C> = 0>
  friend BT_INLINE Taylor operator+(const C& a, In b) {
    return b + a;
  }
  template <class C, IfConstant<C> = 0>
  friend BT_INLINE Taylor operator-(In a, const C& b) {
    return a + -b;
  }
  template <class C, IfConstant<C> = 0>
  friend BT_INLINE Taylor operator-(const C& a, In b) {
    return -b + a;
  }

  friend BT_INLINE Taylor operator/(Plain a, In b) {
    Taylor result;
    V inverse = 1 / b[0];
    result[0] = inverse * a;
    result[1] = -(convolved<1, 1, 1>(b, result) * inverse);
    if constexpr (N > 1) result[2] = -(convolved<2, 1, 2>(b, result) * inverse);
    if constexpr (N > 2) result[3] = -(convolved<3, 1, 3>(b, result) * inverse);
    return result;
  }

  friend BT_INLINE Taylor sqrt(In a) {
    Taylor result;
    result[0] = sqrt(a[0]);
    V scale = 0.5 / result[0];
    result[1] = a[1] * scale;
    if constexpr (N > 1) result[2] = (a[2] - convolved<2, 1, 1>(result, result)) * scale;
    if constexpr (N > 2) result[3] = (a[3] - convolved<3, 1, 2>(result, result)) * scale;
    return result;
  }

  friend BT_INLINE Plain value(In a) { return value(a[0]); }

  // Returns the sum of a[i] b[kPower - i] for i from kFirst to kLast.
  template <int kPower, int kFirst, int kLast>
  static BT_INLINE V convolved(In a, In b) {
    if constexpr (kFirst == kLast) {
      return a.terms[kFirst] * b.terms[kPower - kFirst];
    } else {
      return convolved<kPower, kFirst + 1, kLast>(a, b) + a.terms[kFirst] * b.terms[kPower - kFirst];
    }
  }
};

template <class V>
using Dual = Taylor<V, 1>;

// A power series of order N, which for N = 0 is a plain V.
template <class V, int N>
using Series = std::conditional_t<N == 0, V, Taylor<V, N>>;

// Whether S is a plain number or a power series of plain numbers.
template <class S>
inline constexpr bool kIsSeries = kIsPlain<S>;
template <class V, int N>
inline constexpr bool kIsSeries<Taylor<V, N>> = kIsPlain<V>;

// Returns the coefficient of one power in a Series.
template <class S>
BT_INLINE auto& term(S& series, int power) {
  if constexpr (kIsPlain<std::remove_const_t<S>>) {
    return series;
  } else {
    return series[power];
  }
}

// Returns the series start + rate * t.
template <class S, class V>
BT_INLINE S variable(const V& start, const V& rate) {
  if constexpr (kIsPlain<S>) {
    return start;
  } else {
    return S(start, rate);
  }
}

BT_INLINE constexpr int factorial(int power) { return power < 3 ? (power < 2 ? 1 : 2) : 6; }

}  // namespace bezier::BT_TARGET
