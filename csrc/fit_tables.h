// The index tables of a FitLayout. They follow from the segments' windows, which splines/sparsity.py derives.
#pragma once

#include <algorithm>
#include <numeric>
#include <span>
#include <stdexcept>
#include <vector>

#include "calls.h"

namespace bezier {

// The run of consecutive unknown points that determine one segment. On a closed spline it may wrap round.
struct SegmentWindow {
  int64_t first, width;
};

class FitTables {
 public:
  FitLayout layout;
  std::vector<SegmentKind> kinds;

  // The layout must be banded, so that each window has one point more than its segment's degree.
  FitTables(int geometry, int size, int dimension, int64_t unknowns, std::span<const SegmentWindow> windows,
            int64_t continuity, bool closed)
      : layout{geometry, size, dimension, unknowns, int64_t(windows.size())} {
    bool has_joints = closed || windows.size() > 1;
    if (windows.empty() || continuity < 0 || continuity > 2 * has_joints)
      throw std::invalid_argument("The fit kernels do not support this layout.");
    layout.degree = 0;
    for (const auto& [first, width] : windows) {
      if (first < 0 || first >= unknowns) throw std::invalid_argument("A window starts outside the unknown points.");
      if (width < (has_joints ? 2 * continuity + 2 : 1) || width > kMaxDegree + 1)
        throw std::invalid_argument("The fit kernels do not support a window of this width.");
      layout.degree = std::max(layout.degree, int(width - 1));
    }
    layout.continuity = int(continuity);
    layout.is_closed = closed;
    int64_t columns = (layout.degree + 1) * dimension;
    layout.block_size = columns * (columns + 3) / 2;
    add_profile(windows);
    add_kinds(windows);
    layout.entries = entries_.size();
    layout.place(entries_.data());
  }

  FitTables(const FitTables&) = delete;  // The layout points into it.

 private:
  // Lists the windows' points, and from those finds where each row of the normal matrix starts.
  void add_profile(std::span<const SegmentWindow> windows) {
    std::vector<int64_t> starts{0}, reach(layout.unknowns), rows{0};
    std::iota(reach.begin(), reach.end(), 0);
    for (const auto& [first, width] : windows) {
      for (int64_t i = 0; i < width; ++i) entries_.push_back((first + i) % layout.unknowns);
      auto point = entries_.begin() + starts.back();
      int64_t least = *std::min_element(point, entries_.end());
      for (; point != entries_.end(); ++point) reach[*point] = std::min(reach[*point], least);
      starts.push_back(entries_.size());
    }
    for (int64_t i = 0; i < layout.unknowns; ++i) rows.push_back(rows.back() + i - reach[i] + 1);
    layout.profile = rows.back();
    for (const auto* table : {&starts, &reach, &rows}) entries_.insert(entries_.end(), table->begin(), table->end());
  }

  // Sorts the segments by their SegmentKind.
  void add_kinds(std::span<const SegmentWindow> windows) {
    auto kind_of = [&](int64_t segment) {
      return std::pair(int(windows[segment].width - 1), layout.continuity > 0 && (layout.is_closed || segment > 0));
    };
    std::vector<int64_t> order(layout.segments);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](int64_t a, int64_t b) { return kind_of(a) < kind_of(b); });
    for (int64_t place = 0; place < layout.segments; ++place) {
      auto kind = kind_of(order[place]);
      if (place == 0 || kind != kind_of(order[place - 1])) kinds.push_back({kind.first, kind.second, place, 0});
      ++kinds.back().count;
    }
    entries_.insert(entries_.end(), order.begin(), order.end());
  }

  std::vector<int64_t> entries_;  // all tables, end to end
};

}  // namespace bezier
