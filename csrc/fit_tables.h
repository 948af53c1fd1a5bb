// The index tables of a FitLayout, from the spline's degrees.
#pragma once

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "calls.h"

namespace bezier {

class FitTables {
 public:
  FitLayout layout;
  std::vector<SegmentKind> kinds;

  // With degrees high enough that each segment depends only on the one before.
  FitTables(int geometry, int size, int dimension, const std::vector<int64_t>& degrees, int64_t continuity, bool closed)
      : layout{geometry, size, dimension} {
    bool has_joints = closed || degrees.size() > 1;
    if (degrees.empty() || continuity < 0 || continuity > 2 * has_joints)
      throw std::invalid_argument("Unsupported spline layout.");
    layout.unknowns = closed ? 0 : continuity + 1;
    for (int64_t degree : degrees) {
      if (degree < (has_joints ? 2 * continuity + 1 : 0) || degree > kMaxDegree) {
        throw std::invalid_argument("Unsupported degree.");
      }
      layout.unknowns += degree - continuity;
    }
    layout.segments = degrees.size();
    layout.degree = int(*std::max_element(degrees.begin(), degrees.end()));
    layout.continuity = int(continuity);
    layout.is_closed = closed;
    int64_t columns = (layout.degree + 1) * dimension;
    layout.block_size = columns * (columns + 3) / 2;
    add_windows(degrees, closed);
    add_kinds(degrees, closed);
    layout.entries = entries_.size();
    layout.place(entries_.data());
  }

  FitTables(const FitTables&) = delete;  // The layout points into it.

 private:
  void add_windows(const std::vector<int64_t>& degrees, bool closed) {
    std::vector<int64_t> starts{0}, reach(layout.unknowns), rows{0};
    std::iota(reach.begin(), reach.end(), 0);
    int64_t first = closed ? layout.unknowns - layout.continuity - 1 : 0;
    for (int64_t degree : degrees) {
      for (int64_t i = 0; i <= degree; ++i) entries_.push_back((first + i) % layout.unknowns);
      auto window = entries_.begin() + starts.back();
      int64_t least = *std::min_element(window, entries_.end());
      for (; window != entries_.end(); ++window) reach[*window] = std::min(reach[*window], least);
      starts.push_back(entries_.size());
      first += degree - layout.continuity;
    }
    for (int64_t i = 0; i < layout.unknowns; ++i) rows.push_back(rows.back() + i - reach[i] + 1);
    layout.profile = rows.back();
    for (const auto* table : {&starts, &reach, &rows}) entries_.insert(entries_.end(), table->begin(), table->end());
  }

  void add_kinds(const std::vector<int64_t>& degrees, bool closed) {
    auto kind_of = [&](int64_t segment) {
      return std::pair(int(degrees[segment]), layout.continuity > 0 && (closed || segment > 0));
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
