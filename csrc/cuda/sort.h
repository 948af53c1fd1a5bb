// A stable sort of key-value pairs on the grid's device.
#pragma once

#include "cuda/grid.h"

#ifdef __CUDACC__
#include <cub/device/device_radix_sort.cuh>
#else
#include <algorithm>
#include <numeric>
#endif

namespace bezier::BT_TARGET {

struct Pairs {
  int64_t *keys, *values;

  Pairs() : keys(nullptr), values(nullptr) {}
  Pairs(int64_t count, Host& host)
      : keys(static_cast<int64_t*>(host.allocate(2 * count * sizeof(int64_t)))), values(keys + count) {}
};

// Keys lie between 0 and `largest`.
inline Pairs sorted(Pairs pairs, int64_t count, int64_t largest, Host& host) {
  Pairs result(count, host);
#ifdef __CUDACC__
  size_t bytes = 0;
  auto sort = [&](void* scratch) {
    check(cub::DeviceRadixSort::SortPairs(scratch, bytes, pairs.keys, result.keys, pairs.values, result.values, count,
                                          0, 64 - __builtin_clzll(largest | 1),
                                          static_cast<cudaStream_t>(host.stream())));
  };
  sort(nullptr);  // only asks for the size of the scratch space
  sort(host.allocate(bytes));
#else
  std::vector<int64_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int64_t a, int64_t b) { return pairs.keys[a] < pairs.keys[b]; });
  for (int64_t i = 0; i < count; ++i) {
    result.keys[i] = pairs.keys[order[i]];
    result.values[i] = pairs.values[order[i]];
  }
#endif
  return result;
}

}  // namespace bezier::BT_TARGET
