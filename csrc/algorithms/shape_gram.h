// De Casteljau's algorithm in Kendall's space, for many times on one curve.
//
// Each point of the triangle is a sum of control points times M x M coefficients. So the recursion runs on the
// coefficients, takes its moments from the control points' Gram matrix, and touches the landmarks once.
#pragma once

#include "geometry/kendall.h"
#include "math/storage.h"

namespace bezier::BT_TARGET {

template <int M, class V>
class ShapeGram {
 public:
  using T = typename V::Real;
  using Block = Matrix<V, M>;
  using Leg = ShapeLeg<M, V>;
  static constexpr int kMaxDegree = 5;  // The work grows with the degree's fourth power.

  static bool pays(const Kendall<M>& geometry, int degree) {
    return degree >= 2 && degree <= kMaxDegree && geometry.landmarks >= 4 * degree;
  }

  static int64_t bytes(const Kendall<M>& geometry, int degree) {
    degree = lesser(degree, kMaxDegree);
    return divide_up((degree + 1) * int64_t(geometry.size), V::kWidth) * sizeof(V) +
           2 * Arena::bytes<Block>(degree * degree + blocks(degree)) + Arena::bytes<Leg>(degree * degree);
  }

  // All lanes of `controls` are alike.
  ShapeGram(const Kendall<M>& geometry, int degree, const V* controls, Arena& arena)
      : size_(geometry.size),
        degree_(degree),
        controls_(reinterpret_cast<T*>(arena.take<V>(divide_up((degree + 1) * size_, V::kWidth)))),
        gram_(arena.take<Block>(degree * degree)),
        by_gram_(arena.take<Block>(degree * degree)),
        coefficients_(arena.take<Block>(blocks(degree))),
        by_coefficients_(arena.take<Block>(blocks(degree))),
        legs_(arena.take<Leg>(degree * degree)) {
    for (int64_t i = 0; i < (degree + 1) * size_; ++i) controls_[i] = controls[i][0];
    for (int pair = 0; pair < degree * degree; ++pair) {
      const V *later = controls + (pair / degree + 1) * size_, *earlier = controls + pair % degree * size_;
      gram_[pair] = cross_moments<M>(geometry.landmarks, later, earlier);
      by_gram_[pair] = Block::zero();
    }
    T widest = 0;
    for (int i = 0; i < degree; ++i) {
      legs_[i].align(gram_[i * degree + i]);
      widest = greater(widest, 2 * legs_[i].versine[0]);
    }
    terms_ = Blend<V>::terms_for(widest, true);
    for (int i = 0; i <= degree; ++i) coefficients_[i] = Block::of([](int entry) { return V(entry % (M + 1) == 0); });
  }

  BT_OUTLINE void descend(V t, bool is_inside) {
    typename Blend<V>::Coefficients room;
    Blend<V> blend(t, is_inside ? terms_ : 0, room);
    for (int level = 0; level < degree_; ++level) {
      // Each loop's legs are independent, so their long chains of operations overlap.
      Leg* legs = legs_ + level * degree_;
      for (int i = 0; i < degree_ - level && level > 0; ++i) {
        const Block *p = coefficients_ + start(level, i), *q = p + level + 1;
        Block moments = Block::zero();
        for (int a = 0; a <= level; ++a)
          moments = moments + transposed_product<M>(q[a], gram_times(i + a, i, level, p));
        legs[i].align(moments);
      }
      for (int i = 0; i < degree_ - level; ++i) legs[i].template weigh<true>(blend);
      for (int i = 0; i < degree_ - level; ++i) {
        const Leg& leg = legs[i];
        const Block *p = coefficients_ + start(level, i), *q = p + level + 1;
        Block* out = coefficients_ + start(level + 1, i);
        Block on_q = leg.rotation * leg.weights.q;
        out[0] = Block::zero();
        for (int a = 0; a <= level; ++a) {
          out[a] = out[a] + p[a] * leg.weights.p;
          out[a + 1] = product<M>(q[a], on_q);
        }
      }
    }
  }

  // The curve's points, after `descend`.
  BT_OUTLINE void expand(V* __restrict out) const {
    for (int control = 0; control <= degree_; ++control) {
      const Block coefficient = coefficients_[start(degree_, 0) + control];
      for (int64_t i = 0; i < size_; i += M) {
        Row row = row_times<M>(controls_ + control * size_ + i, coefficient);
        (control == 0 ? row : row + Row::load(out + i)).store(out + i);
      }
    }
  }

  // After `descend`: adds to the gradients in the control points, apart from the share that `finish` adds.
  BT_OUTLINE void pull_back(const V* cotangent, V* __restrict gradients) {
    for (int i = 0; i < start(degree_, 0); ++i) by_coefficients_[i] = Block::zero();
    for (int control = 0; control <= degree_; ++control) {
      const Block back = transposed<M>(coefficients_[start(degree_, 0) + control]);
      const T* landmarks = controls_ + control * size_;
      V* to = gradients + control * size_;
      Block sum = Block::zero();
      for (int64_t i = 0; i < size_; i += M) {
        Row row = Row::load(cotangent + i);
        (Row::load(to + i) + row_times<M>(row.at, back)).store(to + i);
        sum = sum + Block::of([&](int entry) BT_INLINE_LAMBDA { return landmarks[i + entry / M] * row[entry % M]; });
      }
      by_coefficients_[start(degree_, 0) + control] = sum;
    }
    for (int level = degree_ - 1; level >= 0; --level) {
      for (int i = 0; i < degree_ - level; ++i) spread(level, i);
    }
  }

  // Adds the gradients that have gathered in the Gram matrix.
  BT_OUTLINE void finish(V* __restrict gradients) const {
    auto add = [&](int64_t to, int64_t from, const Block factor) {
      for (int64_t i = 0; i < size_; i += M) {
        (Row::load(gradients + to + i) + row_times<M>(controls_ + from + i, factor)).store(gradients + to + i);
      }
    };
    for (int pair = 0; pair < degree_ * degree_; ++pair) {
      int64_t later = (pair / degree_ + 1) * size_, earlier = pair % degree_ * size_;
      add(earlier, later, by_gram_[pair]);
      add(later, earlier, transposed<M>(by_gram_[pair]));
    }
  }

 private:
  using Row = Vector<V, M>;

  static int blocks(int degree) { return (degree + 1) * (degree + 2) * (degree + 3) / 6; }

  // Point i of a level has one coefficient for each of the control points from i to i + level.
  BT_INLINE int start(int level, int i) const {
    return level * (level + 1) * (3 * degree_ + 5 - 2 * level) / 6 + i * (level + 1);
  }

  // The moments of control point row + 1 with the point that has these coefficients.
  BT_INLINE Block gram_times(int row, int first, int level, const Block* coefficients) const {
    Block sum = Block::zero();
    for (int b = 0; b <= level; ++b) sum = sum + product<M>(gram_[row * degree_ + first + b], coefficients[b]);
    return sum;
  }

  void spread(int level, int i) {
    const Leg& leg = legs_[level * degree_ + i];
    const Block *p = coefficients_ + start(level, i), *q = p + level + 1;
    const Block* gradient = by_coefficients_ + start(level + 1, i);
    Block *to_p = by_coefficients_ + start(level, i), *to_q = to_p + level + 1, by_rotation = Block::zero();
    V by_on_p = 0;
    for (int a = 0; a <= level; ++a) {
      by_on_p += dot(M * M, p[a].at, gradient[a].at);
      by_rotation = by_rotation + transposed_product<M>(q[a], gradient[a + 1]);
    }
    Block by_moments = leg.by_moments(by_on_p, by_rotation), back = transposed<M>(leg.rotation) * leg.weights.q;
    for (int a = 0; a <= level; ++a) {
      Block pulled = product<M>(q[a], by_moments), *by_gram = by_gram_ + (i + a) * degree_ + i;
      for (int b = 0; b <= level; ++b) by_gram[b] = by_gram[b] + product<M>(pulled, transposed<M>(p[b]));
      if (level == 0) break;  // The control points' own coefficients are constant.
      for (int b = 0; b <= level; ++b)
        to_p[b] = to_p[b] + transposed_product<M>(gram_[(i + a) * degree_ + i + b], pulled);
      to_p[a] = to_p[a] + gradient[a] * leg.weights.p;
      to_q[a] = to_q[a] + product<M>(gradient[a + 1], back) +
                product<M>(gram_times(i + a, i, level, p), transposed<M>(by_moments));
    }
  }

  int64_t size_;
  int degree_, terms_;
  T* controls_;
  Block *gram_, *by_gram_;  // entry (a, b) holds the moments of the control points a + 1 and b
  Block *coefficients_, *by_coefficients_;
  Leg* legs_;
};

}  // namespace bezier::BT_TARGET
