// The stages of a SplineCall. They are in several files, which compile in parallel and with their own options.
#pragma once

#include "algorithms/exchange.h"
#include "launchers/places.h"

namespace bezier::BT_TARGET {

// The control points of one part are (curves, copies, count, size). On a grid the copies come last instead, since
// neighbouring threads take them.
struct PolygonOrder {
  int64_t copies, count, size;

  BT_INLINE PolygonOrder(const SplineCall& call, int size)
      : copies(call.group.copies), count(call.polygons.count), size(size) {}

  BT_INLINE int64_t stride() const { return kIsGrid ? copies : 1; }

  BT_INLINE int64_t at(int64_t curve, int64_t copy, int64_t point) const {
    return kIsGrid ? (curve * count + point) * size * copies + copy : ((curve * copies + copy) * count + point) * size;
  }
};

// One part's control points, in its core's coordinates.
struct PolygonArrays {
  Controls entered, chained;  // the same, where nothing needs aligning
  int size;
};

// Calls visit(Int<N>()) with the order N of the power series that the call needs.
void with_series_order(const SplineCall& call, auto visit) {
  int order = Request(call).series_order();
  if (order == 0) return visit(Int<0>());
  if (order == 1) return visit(Int<1>());
  if (order == 2) return visit(Int<2>());
  visit(Int<3>());
}

// How many samples, of so many copies each, outweigh starting a CPU thread.
inline int64_t samples_worth_a_thread(const SplineCall& call, int64_t copies) {
  int degree = call.polygons.degree, terms = Request(call).series_order() + 1;
  return 100000 / (copies * call.group.cell * (degree * (degree + 1) / 2 + 1) * terms * terms);
}

// Visits the samples, with one entry of `arrays` for each part. A pullback adds to the chain's gradients.
void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host);

}  // namespace bezier::BT_TARGET
