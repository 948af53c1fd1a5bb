// The index tables of a FitCall, from the spline's degrees.
#pragma once

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "calls.h"

namespace bezier {

class FitTables {
 public:
  // Continuity 0 or 1, with degrees high enough that each segment depends only on the one before.
  FitTables(const std::vector<int64_t>& degrees, int64_t continuity, bool closed, FitCall& call) {
    bool has_joints = closed || degrees.size() > 1;
    if (degrees.empty() || continuity < 0 || continuity > 1) throw std::invalid_argument("Unsupported spline layout.");
    int64_t shared = continuity + 1;
    call.unknowns = closed ? 0 : shared;
    for (int64_t degree : degrees) {
      if (degree < (has_joints ? 2 * continuity + 1 : 0) || degree > kMaxDegree) {
        throw std::invalid_argument("Unsupported degree.");
      }
      call.unknowns += degree + 1 - shared;
    }
    call.segments = degrees.size();
    call.degree = int(*std::max_element(degrees.begin(), degrees.end()));
    call.is_cubic = std::count(degrees.begin(), degrees.end(), 3) == call.segments;
    call.first_dependent = continuity == 0 ? call.segments : closed ? 0 : 1;

    std::vector<int64_t> starts{0}, reach(call.unknowns), rows{0};
    std::iota(reach.begin(), reach.end(), 0);
    int64_t first = closed ? call.unknowns - shared : 0;
    for (int64_t degree : degrees) {
      for (int64_t i = 0; i <= degree; ++i) entries_.push_back((first + i) % call.unknowns);
      auto window = entries_.begin() + starts.back();
      int64_t least = *std::min_element(window, entries_.end());
      for (; window != entries_.end(); ++window) reach[*window] = std::min(reach[*window], least);
      starts.push_back(entries_.size());
      first += degree + 1 - shared;
    }
    for (int64_t i = 0; i < call.unknowns; ++i) rows.push_back(rows.back() + i - reach[i] + 1);
    call.profile = rows.back();
    windows_ = entries_.size();
    for (const auto& table : {starts, reach, rows}) entries_.insert(entries_.end(), table.begin(), table.end());
  }

  // All tables, end to end.
  const std::vector<int64_t>& entries() const { return entries_; }

  // Points the call at a copy of the entries on its device.
  void attach(const int64_t* entries, FitCall& call) const {
    call.windows = entries;
    call.window_starts = entries + windows_;
    call.reach = call.window_starts + call.segments + 1;
    call.row_starts = call.reach + call.unknowns;
  }

 private:
  std::vector<int64_t> entries_;
  int64_t windows_;
};

}  // namespace bezier
