// Evaluates one segment in Kendall's shape space at many times. The times share a ShapeGram, so each of them passes
// over the landmarks only once.
#pragma once

#include "algorithms/splines/shape_gram.h"
#include "cpu/cells.h"

namespace bezier::BT_TARGET {

template <int M, class V, int N>
class GramCurve {
 public:
  using T = typename V::Real;
  using S = Series<V, N>;
  using Gram = ShapeGram<M, S>;
  using Row = Vector<V, M>;
  static constexpr int W = V::kWidth;

  static int64_t bytes(const SplineCall& call, int size) {
    return Gram::bytes(widest(call)) + Arena::bytes<V>((widest(call) + 1) * divide_up(size / M, W) * M);
  }

  GramCurve(const SplineCall& call, int size, Arena& arena)
      : size_(size),
        strips_(int(divide_up(size / M, W))),
        is_allowed_(call.pass != Pass::kPushforward),
        derivatives_(N + (call.pass == Pass::kPullback)),
        gram_(widest(call), arena),
        columns_(arena.take<V>((widest(call) + 1) * strips_ * M)) {}

  // Returns whether this is faster than the general triangle, for so many samples in one segment.
  bool is_faster(int degree, int samples) const {
    return is_allowed_ && degree >= 2 && degree <= Gram::kMaxDegree && size_ / M >= 3 * degree && samples > W / 2;
  }

  // Computes the Gram matrix of a segment's control points. Here the lanes run over landmarks, a strip of them at a
  // time.
  BT_OUTLINE void start(const T* controls, int degree) {
    controls_ = controls;
    degree_ = degree;
    for (int control = 0; control <= degree; ++control) {
      for (int i = 0; i < strips_; ++i) {
        Row row;
        strip(i).load(controls + control * size_, Int<M>(), row.at);
        for (int j = 0; j < M; ++j) column(control, i)[j] = select(Cells<V>::is_below(strip(i).count), row[j], V(0));
      }
    }
    V widest = gram_.begin(degree, [&](int later, int earlier) {
      auto sums = cross_moments<M>(strips_, column(later, 0), column(earlier, 0));
      T totals[M * M] = {};
      add_lane_sums(sums.at, M * M, totals);
      return Matrix<V, M>::load(totals);
    });
    terms_ = SlerpSeries<V>::terms_for(widest[0], derivatives_);
  }

  // This and `backward` work as in JetTriangle.
  BT_OUTLINE void forward(V t, V rate, bool is_inside, V* __restrict jet) {
    typename Blend<S>::Coefficients room;
    gram_.forward(Blend<S>(variable<S>(t, rate), is_inside ? terms_ : 0, room));
    for (int k = 0; k <= N && jet; ++k, jet += size_) {
      for (int control = 0; control <= degree_; ++control) {
        const Matrix<V, M> coefficient = derivative(control, k);
        const T* landmarks = controls_ + control * size_;
        for (int64_t i = 0; i < size_; i += M)
          add_times(landmarks + i, coefficient, control ? Row::load(jet + i) : Row::zero()).store(jet + i);
      }
    }
  }

  // The gradients that pass through the Gram matrix are left for `finish` to add.
  BT_OUTLINE void backward(const V* by_jet, V* __restrict sums) {
    for (int k = 0; k <= N; ++k, by_jet += size_) {
      for (int control = 0; control <= degree_; ++control) {
        const Matrix<V, M> back = transposed<M>(derivative(control, k));
        V* to = sums + control * size_;
        for (int64_t i = 0; i < size_; i += M) add_times(by_jet + i, back, Row::load(to + i)).store(to + i);
        const T* landmarks = controls_ + control * size_;
        auto by_coefficient = Matrix<V, M>::zero();
        for (int64_t i = 0; i < size_; i += M) {
          BT_UNROLL
          for (int entry = 0; entry < M * M; ++entry)
            by_coefficient[entry] += landmarks[i + entry / M] * by_jet[i + entry % M];
        }
        for (int i = 0; i < M * M; ++i)
          term(gram_.by_coefficient(control)[i], N - k) = by_coefficient[i] * factorial(k);
      }
    }
    gram_.backward();
  }

  // Adds the gradients that have gathered in the Gram matrix.
  BT_OUTLINE void finish(T* gradients) {
    T by_gram[Gram::kMaxDegree * Gram::kMaxDegree][M * M];
    clear(degree_ * degree_ * M * M, &by_gram[0][0]);
    add_lane_sums(gram_.finish()->at, degree_ * degree_ * M * M, &by_gram[0][0]);
    for (int control = 0; control <= degree_; ++control) {
      T factors[Gram::kMaxDegree + 1][M * M];
      for (int other = 0; other <= degree_; ++other) {
        for (int i = 0; i < M * M; ++i) {
          T as_earlier = other > 0 && control < degree_ ? by_gram[(other - 1) * degree_ + control][i] : 0;
          T as_later = control > 0 && other < degree_ ? by_gram[(control - 1) * degree_ + other][i % M * M + i / M] : 0;
          factors[other][i] = as_earlier + as_later;
        }
      }
      for (int i = 0; i < strips_; ++i) {
        Row row;
        strip(i).load(gradients + control * size_, Int<M>(), row.at);
        for (int other = 0; other <= degree_; ++other) row = add_times(column(other, i), factors[other], row);
        strip(i).store(gradients + control * size_, Int<M>(), row.at);
      }
    }
  }

 private:
  static int widest(const SplineCall& call) { return lesser(call.polygons.degree, Gram::kMaxDegree); }

  // Returns sum + x a, for a row x and a matrix a.
  static BT_INLINE Row add_times(const auto* x, const auto& a, Row sum) {
    BT_UNROLL
    for (int entry = 0; entry < M * M; ++entry) sum[entry % M] += x[entry / M] * a[entry];
    return sum;
  }

  BT_INLINE Rows strip(int i) const { return {int64_t(i) * W, int(lesser(size_ / M - i * W, int64_t(W)))}; }
  BT_INLINE V* column(int control, int i) const { return columns_ + (int64_t(control) * strips_ + i) * M; }

  BT_INLINE Matrix<V, M> derivative(int control, int k) const {
    return Matrix<V, M>::of([&](int i)
                                BT_INLINE_LAMBDA { return term(gram_.coefficient(control)[i], k) * factorial(k); });
  }

  const int64_t size_;
  const int strips_;
  const bool is_allowed_;
  const int derivatives_;
  Gram gram_;
  V* const columns_;
  const T* controls_;
  int degree_, terms_;
};

}  // namespace bezier::BT_TARGET
