// All that is done for one sample, given a way through the triangle on series of order N, such as Jets.
#pragma once

#include "algorithms/exchange.h"

namespace bezier::BT_TARGET {

template <class G, class V, int N>
class SamplePass {
 public:
  static constexpr int D = kInnerSize<G>;

  static BT_INLINE int64_t bytes(const G& geometry) {
    return Buffer<V, D>::bytes(int64_t(N + 1) * geometry.size) +
           Buffer<V, D>::bytes(int64_t(2 * N + 1) * geometry.size);
  }

  BT_INLINE SamplePass(const Exchanger<G, V>& exchanger, Arena& arena)
      : exchanger_(exchanger), jet_(arena, int64_t(N + 1) * size()), by_jet_(arena, int64_t(2 * N + 1) * size()) {}

  // Returns the sample's result, if it has one. A pullback adds to the sums.
  BT_INLINE V run(auto& triangle, V t, V rate, bool is_inside, const Exchange<V>& io, auto sums) {
    const Request& request = exchanger_.request;
    auto jet = jet_ + 0, by_jet = by_jet_ + 0;
    if (N == 1 && request.pass == Pass::kPushforward) rate *= io.seed;
    triangle.descend(t, rate, is_inside, jet, request.pass != Pass::kPullback || exchanger_.needs_jet());
    if constexpr (N == 0) {
      if (request.pass == Pass::kValue && request.is_distance) return exchanger_.distance(jet, io);
    } else if (request.pass == Pass::kTimePullback) {
      return by_time(io);
    }
    if constexpr (N == 1) {
      if (request.pass == Pass::kPushforward) exchanger_.leave_tangent(jet, jet + size(), io.field(0));
    }
    if constexpr (N < 3) {
      if (request.pass == Pass::kValue) exchanger_.template deliver<N>(jet, io);
      if (request.pass == Pass::kPullback) {
        exchanger_.template demand<N>(jet, io, by_jet);
        triangle.ascend(by_jet, sums);
      }
    }
    return 0;
  }

 private:
  BT_INLINE auto size() const { return exchanger_.geometry.size; }

  // Each of the jet's entries changes in time by the next.
  BT_INLINE V by_time(const Exchange<V>& io) {
    int64_t count = int64_t(N) * size();
    copy(count, jet_ + size(), by_jet_ + count);
    exchanger_.template demand<N - 1>(jet_ + 0, io, by_jet_ + 0);
    return dot(int(count), by_jet_ + 0, by_jet_ + count);
  }

  Exchanger<G, V> exchanger_;
  Buffer<V, (N + 1) * D> jet_;
  Buffer<V, (2 * N + 1) * D> by_jet_;
};

}  // namespace bezier::BT_TARGET
