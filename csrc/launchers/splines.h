// A SplineCall has three stages: it makes the control polygons, visits the samples and, in a pullback, pulls the
// polygons' gradients back. This header holds what those stages share.
#pragma once

#include "algorithms/splines/output_map.h"
#include "launchers/indexed_rows.h"

namespace bezier::BT_TARGET {

// The memory layout of one part's control points, which is (curves, copies, count, size). On CUDA the copies come last
// instead, since neighbouring threads take neighbouring copies.
struct PolygonOrder {
  int64_t copies, count, size;

  BT_INLINE PolygonOrder(const SplineCall& call, int size)
      : copies(call.group.copies), count(call.polygons.count), size(size) {}

  BT_INLINE int64_t stride() const { return kIsCuda ? copies : 1; }

  BT_INLINE int64_t at(int64_t curve, int64_t copy, int64_t point) const {
    return kIsCuda ? (curve * count + point) * size * copies + copy : ((curve * copies + copy) * count + point) * size;
  }
};

// One part's control points, in its core's coordinates.
struct PolygonArrays {
  ArrayPair projected, aligned;  // They are the same arrays if nothing needs aligning.
  int size;
};

// Calls visit(Int<N>()) with the order N of the power series that the call needs.
void with_series_order(const SplineCall& call, auto visit) {
  int order = SampleRequest(call).series_order();
  if (order == 0) return visit(Int<0>());
  if (order == 1) return visit(Int<1>());
  if (order == 2) return visit(Int<2>());
  visit(Int<3>());
}

// Returns how many samples, of so many copies each, are enough work to start a CPU thread for.
inline int64_t samples_worth_a_thread(const SplineCall& call, int64_t copies) {
  int degree = call.polygons.degree, terms = SampleRequest(call).series_order() + 1;
  return 100000 / (copies * call.group.cell * (degree * (degree + 1) / 2 + 1) * terms * terms);
}

// Computes all samples. `arrays` has one entry for each part, and a pullback adds to their aligned points' gradients.
void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host);

}  // namespace bezier::BT_TARGET
