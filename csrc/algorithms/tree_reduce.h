// Sums an array over one axis in a fixed order, as a tree with many children to a node.
#pragma once

#include "launchers/rows.h"

namespace bezier::BT_TARGET {

// One level of the tree, which reduces (outer, count, width) to (outer, groups, width). The columns from `summed` on
// take their maximum instead of their sum. The last level has one group, and writes it to destination(outer).
template <class T, class Destination>
struct TreeReduce {
  static constexpr int64_t kFanIn = 32;

  const T* in;
  T* out;
  Destination destination;
  int64_t count, groups, width, summed;

  int64_t bytes() const { return 0; }

  BT_DEVICE void run(const Rows& items, Arena) const {
    for (int64_t item = items.first; item < items.first + items.count; ++item) {
      int64_t line = quotient(item, width), column = item - line * width, outer = quotient(line, groups);
      int64_t first = (line - outer * groups) * kFanIn, last = lesser(first + kFanIn, count);
      const T* from = in + outer * count * width + column;
      T total = from[first * width];
      for (int64_t i = first + 1; i < last; ++i) {
        total = column < summed ? total + from[i * width] : greater(total, from[i * width]);
      }
      (groups > 1 ? out[item] : destination(outer)[column]) = total;
    }
  }
};

template <class T, class Destination>
void tree_reduce(const T* in, Destination destination, int64_t outer, int64_t count, int64_t width, int64_t summed,
                 Host& host) {
  using Program = TreeReduce<T, Destination>;
  int64_t groups = divide_up(count, Program::kFanIn), items = outer * groups * width;
  T* out = groups > 1 ? static_cast<T*>(host.allocate(items * sizeof(T))) : nullptr;
  run_rows<Lanes<T>>(Program{in, out, destination, count, groups, width, summed}, items, 1024, host);
  if (groups > 1) tree_reduce<T>(out, destination, outer, groups, width, summed, host);
}

}  // namespace bezier::BT_TARGET
