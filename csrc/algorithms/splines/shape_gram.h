// De Casteljau's algorithm in Kendall's space, without the landmarks.
//
// Each point of the triangle is a sum of control points times M x M coefficients. So the recursion runs on the
// coefficients, and takes its moments from the control points' Gram matrix.
#pragma once

#include "geometry/shape_leg.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

// S is a Series in time.
template <int M, class S>
class ShapeGram {
 public:
  using V = typename S::Plain;
  using Block = Matrix<S, M>;
  using Plain = Matrix<V, M>;
  using Leg = ShapeLeg<M, S>;
  static constexpr int kMaxDegree = 5;  // The work grows with the degree's fourth power.

  static BT_INLINE int64_t bytes(int degree) {
    return 2 * Arena::bytes<Plain>(degree * degree) + 3 * Arena::bytes<Block>(blocks(degree)) +
           Arena::bytes<Leg>(degree * degree) + Arena::bytes<FirstLeg>(degree);
  }

  // Reserves memory for degrees up to this one.
  BT_INLINE ShapeGram(int degree, Arena& arena)
      : gram_(arena.take<Plain>(degree * degree)),
        by_gram_(arena.take<Plain>(degree * degree)),
        coefficients_(arena.take<Block>(blocks(degree))),
        by_coefficients_(arena.take<Block>(blocks(degree))),
        partial_moments_(arena.take<Block>(blocks(degree))),
        legs_(arena.take<Leg>(degree * degree)),
        first_(arena.take<FirstLeg>(degree)) {}

  // Starts a segment, and returns its longest squared chord. moments(later, earlier) must return the moments of those
  // two control points.
  BT_INLINE V begin(int degree, auto moments) {
    degree_ = degree;
    for (int later = 1; later <= degree; ++later) {
      for (int earlier = 0; earlier < degree; ++earlier) {
        bool is_mirror = earlier > 0 && earlier < later && later < degree;
        if (!is_mirror) gram(later, earlier) = moments(later, earlier);
        if (is_mirror) gram(later, earlier) = transposed<M>(gram(earlier, later));
        by_gram_[(later - 1) * degree + earlier] = Plain::zero();
      }
    }
    V longest = 0;
    for (int i = 0; i < degree; ++i) {
      first_[i].leg.align(gram(i + 1, i));
      first_[i].by_versine = 0;
      first_[i].by_rotation = Plain::zero();
      legs_[i].versine = S(first_[i].leg.versine);
      longest = max(longest, 2 * first_[i].leg.versine);
    }
    return longest;
  }

  BT_OUTLINE void forward(const Blend<S>& blend) {
    for (int level = 0; level < degree_; ++level) {
      // Each loop's legs are independent, so their long chains of operations overlap.
      Span<Leg> legs = legs_ + level * degree_;
      for (int i = 0; i < degree_ - level && level > 0; ++i) legs[i].align(moments_of(level, i));
      for (int i = 0; i < degree_ - level; ++i) legs[i].template find_weights<true>(blend);
      for (int i = 0; i < degree_ - level; ++i) level == 0 ? mix_first(i) : mix(level, i);
    }
  }

  // After `forward`, these give a control point's coefficient in the curve's point, and the place where the caller must
  // put the gradient in that coefficient.
  BT_INLINE const Block& coefficient(int control) const { return coefficients_[start(degree_, 0) + control]; }
  BT_INLINE Block& by_coefficient(int control) { return by_coefficients_[start(degree_, 0) + control]; }

  // Adds to the gradients in the Gram matrix.
  BT_OUTLINE void backward() {
    for (int i = start(1, 0); i < start(degree_, 0); ++i) by_coefficients_[i] = Block::zero();
    for (int level = degree_ - 1; level >= 0; --level) {
      for (int i = 0; i < degree_ - level; ++i) level == 0 ? first_leg_adjoint(i) : leg_adjoint(level, i);
    }
  }

  // After the last `backward`, this returns the gradients in the Gram matrix, for the pairs of `begin` in their order.
  BT_INLINE Span<Plain> finish() {
    for (int i = 0; i < degree_; ++i) {
      Plain& own = by_gram_[i * degree_ + i];
      own = own + first_[i].leg.by_moments(first_[i].by_versine, first_[i].by_rotation);
    }
    return by_gram_;
  }

 private:
  // The control polygon's legs are aligned once, and their gradients summed until the end.
  struct FirstLeg {
    ShapeLeg<M, V> leg;
    V by_versine;
    Plain by_rotation;
  };

  static BT_INLINE int blocks(int degree) { return (degree + 1) * (degree + 2) * (degree + 3) / 6; }

  static BT_INLINE Plain last_terms(const Block& block) {
    return Plain::of([&](int i) BT_INLINE_LAMBDA { return term(block[i], S::kOrder); });
  }

  // Point i of a level has one coefficient for each of the control points from i to i + level.
  BT_INLINE int start(int level, int i) const {
    return level * (level + 1) * (3 * degree_ + 5 - 2 * level) / 6 + i * (level + 1);
  }

  BT_INLINE Plain& gram(int later, int earlier) const { return gram_[(later - 1) * degree_ + earlier]; }

  // Returns the moments q^T p of one leg. It keeps those of q's control points with p, for the backward pass.
  BT_INLINE Block moments_of(int level, int i) {
    int at = start(level, i);
    Block moments = Block::zero();
    for (int a = 0; a <= level; ++a) {
      Block sum = Block::zero();
      for (int b = 0; b <= level; ++b) add_product<M>(gram(i + a + 1, i + b), coefficients_[at + b], sum);
      partial_moments_[at + a] = sum;
      add_product<M, true>(coefficients_[at + level + 1 + a], partial_moments_[at + a], moments);
    }
    return moments;
  }

  BT_INLINE void mix_first(int i) {
    const EndWeights<S>& weights = legs_[i].weights;
    coefficients_[start(1, i)] =
        Block::of([&](int entry) BT_INLINE_LAMBDA { return entry % (M + 1) ? S(0) : weights.p; });
    coefficients_[start(1, i) + 1] =
        Block::of([&](int entry) BT_INLINE_LAMBDA { return weights.q * first_[i].leg.rotation[entry]; });
  }

  BT_INLINE void mix(int level, int i) {
    const Leg& leg = legs_[level * degree_ + i];
    Span<Block> p = coefficients_ + start(level, i), q = p + (level + 1), out = coefficients_ + start(level + 1, i);
    const Block on_q = leg.rotation * leg.weights.q;
    out[level + 1] = Block::zero();
    for (int a = 0; a <= level; ++a) out[a] = p[a] * leg.weights.p;
    for (int a = 0; a <= level; ++a) add_product<M>(q[a], on_q, out[a + 1]);
  }

  BT_INLINE void first_leg_adjoint(int i) {
    const Leg& leg = legs_[i];
    const Block &to_p = by_coefficients_[start(1, i)], &to_q = by_coefficients_[start(1, i) + 1];
    S by_on_p = sum_of(M, [&](int k) BT_INLINE_LAMBDA { return to_p[k * (M + 1)]; });
    S by_versine = by_on_p * leg.slopes.p + dot(M * M, to_q.at, first_[i].leg.rotation.at) * leg.slopes.q;
    first_[i].by_versine += term(by_versine, S::kOrder);
    first_[i].by_rotation = first_[i].by_rotation + last_terms(to_q * leg.weights.q);
  }

  BT_INLINE void leg_adjoint(int level, int i) {
    const Leg& leg = legs_[level * degree_ + i];
    int at = start(level, i);
    Span<Block> p = coefficients_ + at, q = p + (level + 1), gradient = by_coefficients_ + start(level + 1, i);
    Span<Block> to_p = by_coefficients_ + at, to_q = to_p + (level + 1);
    Block by_on_q = Block::zero();
    S by_on_p(0);
    for (int a = 0; a <= level; ++a) {
      by_on_p += dot(M * M, p[a].at, gradient[a].at);
      add_product<M, true>(q[a], gradient[a + 1], by_on_q);
    }
    const Block by_moments = leg.by_moments(leg.by_versine(by_on_p, by_on_q), by_on_q * leg.weights.q);
    const Block back = transposed<M>(leg.rotation) * leg.weights.q, from_p = transposed<M>(by_moments);
    for (int a = 0; a <= level; ++a) {
      Block pulled = Block::zero();
      add_product<M>(q[a], by_moments, pulled);
      for (int b = 0; b <= level; ++b) {
        Plain& by_gram = by_gram_[(i + a) * degree_ + i + b];
        by_gram = by_gram + last_terms(product<M>(pulled, transposed<M>(p[b])));
        add_product<M, true>(gram(i + a + 1, i + b), pulled, to_p[b]);
      }
      to_p[a] = to_p[a] + gradient[a] * leg.weights.p;
      add_product<M>(gradient[a + 1], back, to_q[a]);
      add_product<M>(partial_moments_[at + a], from_p, to_q[a]);
    }
  }

  int degree_ = 0;
  Span<Plain> gram_, by_gram_;
  Span<Block> coefficients_, by_coefficients_, partial_moments_;
  Span<Leg> legs_;
  Span<FirstLeg> first_;
};

}  // namespace bezier::BT_TARGET
