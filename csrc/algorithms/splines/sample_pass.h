// Computes one sample of a SplineCall, for any pass. It is given a triangle on series of order N, such as JetTriangle.
#pragma once

#include "algorithms/splines/output_map.h"

namespace bezier::BT_TARGET {

template <class G, class V, int N>
class SamplePass {
 public:
  static constexpr int D = kInnerSize<G>;

  static BT_INLINE int64_t bytes(const G& geometry) {
    return Buffer<V, D>::bytes(int64_t(N + 1) * geometry.size) +
           Buffer<V, D>::bytes(int64_t(2 * N + 1) * geometry.size);
  }

  BT_INLINE SamplePass(const OutputMap<G, V>& output_map, Arena& arena)
      : output_map_(output_map), jet_(arena, int64_t(N + 1) * size()), by_jet_(arena, int64_t(2 * N + 1) * size()) {}

  // Returns the sample's result, if it has one. A pullback adds to the sums.
  BT_INLINE V run(auto& triangle, V t, V rate, bool is_inside, const SampleSlots<V>& io, auto sums) {
    const SampleRequest& request = output_map_.request;
    auto jet = jet_ + 0, by_jet = by_jet_ + 0;
    if (N == 1 && request.pass == Pass::kPushforward) rate *= io.seed;
    triangle.forward(t, rate, is_inside, jet, request.pass != Pass::kPullback || output_map_.needs_jet());
    if constexpr (N == 0) {
      if (request.pass == Pass::kValue && request.is_distance) return output_map_.distance(jet, io);
    } else if (request.pass == Pass::kTimePullback) {
      return by_time(io);
    }
    if constexpr (N == 1) {
      if (request.pass == Pass::kPushforward) output_map_.tangent_to_external(jet, jet + size(), io.field(0));
    }
    if constexpr (N < 3) {
      if (request.pass == Pass::kValue) output_map_.template write_fields<N>(jet, io);
      if (request.pass == Pass::kPullback) {
        output_map_.template fields_adjoint<N>(jet, io, by_jet);
        triangle.backward(by_jet, sums);
      }
    }
    return 0;
  }

 private:
  BT_INLINE auto size() const { return output_map_.geometry.size; }

  // Returns the gradient in the time. The time derivative of each of the jet's entries is the next entry.
  BT_INLINE V by_time(const SampleSlots<V>& io) {
    int64_t count = int64_t(N) * size();
    copy(count, jet_ + size(), by_jet_ + count);
    output_map_.template fields_adjoint<N - 1>(jet_ + 0, io, by_jet_ + 0);
    return dot(int(count), by_jet_ + 0, by_jet_ + count);
  }

  OutputMap<G, V> output_map_;
  Buffer<V, (N + 1) * D> jet_;
  Buffer<V, (2 * N + 1) * D> by_jet_;
};

}  // namespace bezier::BT_TARGET
