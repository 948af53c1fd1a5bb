#include "cpu/splines/part_worker.h"

namespace bezier::BT_TARGET {

template <class V>
void LaneSegments<V>::load_controls(const typename V::Real* array, int size, V* to) const {
  constexpr int W = V::kWidth;
  const int64_t numbers = int64_t(degree + 1) * size;
  if (lanes == 0) return copy(numbers, array + firsts[0] * size, to);
  for (int tile = 0; tile < count; ++tile) {
    int64_t offsets[W];
    for (int lane = 0; lane < W; ++lane) offsets[lane] = firsts[tile * W + lane] * size;
    gather_rows(array, offsets, numbers, to + tile * numbers);
  }
}

template <class V>
void LaneSegments<V>::add_gradients(const V* sums, const GradientTarget<typename V::Real>& target) const {
  constexpr int W = V::kWidth;
  const int64_t numbers = int64_t(degree + 1) * target.size;
  if (lanes == 0) return add_lane_sums(sums, numbers, target(firsts[0]));
  for (int tile = 0; tile < count; ++tile) {
    typename V::Real* rows[W];
    for (int lane = 0; lane < W; ++lane) {
      int i = tile * W + lane;
      rows[lane] = i < lanes ? target(firsts[i]) : nullptr;
    }
    scatter_rows<true>(rows, numbers, sums + tile * numbers);
  }
}

template struct LaneSegments<Lanes<float>>;
template struct LaneSegments<Lanes<double>>;

}  // namespace bezier::BT_TARGET
