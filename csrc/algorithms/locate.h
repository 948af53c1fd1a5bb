// Which segment of which curve a sample falls in.
#pragma once

#include "algorithms/de_casteljau.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {

struct Place {
  int64_t segment;
  int64_t first;  // the segment's first control point among those of all curves, or -1 if the call is malformed
  int degree;
};

BT_INLINE double time_at(const CurveCall& call, int64_t offset) {
  return call.times_are_double ? static_cast<const double*>(call.times)[offset]
                               : static_cast<const float*>(call.times)[offset];
}

// A sample's curve, and where its time is stored.
struct Sample {
  int64_t curve, column;

  BT_INLINE Sample(const CurveCall& call, int64_t sample)
      : curve(call.index ? call.index[sample] : quotient(sample, call.times_per_curve)),
        column(call.index ? sample : sample - curve * call.times_per_curve) {}

  BT_INLINE int64_t offset(const CurveCall& call) const {
    return curve * call.curve_stride + column * call.time_stride;
  }
};

// The end segments extend outwards, and NaN falls in the first.
BT_INLINE int64_t segment_at(const CurveCall& call, double time) {
  return int64_t(lesser(greater(0.0, time), double(call.segments - 1)));
}

// CUDA cannot check indices and offsets before the launch without a round trip, so they are checked here too.
BT_INLINE Place locate(const CurveCall& call, int64_t curve, int64_t segment) {
  int64_t first = call.offsets ? call.offsets[segment] : segment * call.degree;
  int64_t last = call.offsets ? call.offsets[segment + 1] : first + call.degree;
  bool is_valid = curve >= 0 && curve < call.curves && first >= 0 && first <= last && last < call.points_per_curve &&
                  last - first <= call.degree;
  if (!is_valid) return {segment, -1, call.degree};
  return {segment, curve * call.points_per_curve + first, int(last - first)};
}

// Calls visit(algorithm, lanes) with the instance of the algorithm that serves the call. Cubics in few
// coordinates get one of their own.
template <class Visitor>
void with_algorithm(const CurveCall& call, Visitor visit) {
  with_lanes(call.is_double, [&](auto lanes) {
    with_geometry(call.geometry, call.size, [&]<class G>(G geometry) {
      if constexpr (G::kHasSeries && kStoredSize<G> > 0) {
        if (call.degree == 3 && !call.offsets) return visit(DeCasteljau<G, 3>(geometry, 3), lanes);
      }
      visit(DeCasteljau<G, 0>(geometry, call.degree), lanes);
    });
  });
}

}  // namespace bezier::BT_TARGET
