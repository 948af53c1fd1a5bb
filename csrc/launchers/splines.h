// The stages of a SplineCall. They are in several files, which compile in parallel and with their own options.
#pragma once

#include "algorithms/exchange.h"
#include "launchers/places.h"

namespace bezier::BT_TARGET {

// One part's control points (curves, copies, count, size) in its core's coordinates.
struct PolygonArrays {
  Controls entered, chained;  // the same, where nothing needs aligning
  int size;
};

// Plain values or, in a pushforward, their tangents too.
void make_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host);
void push_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host);
void pull_back_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host);

// The joints of continuity 2, and their adjoint.
void continue_twice(const SplineCall& call, const Part& part, const PolygonArrays& arrays, bool is_adjoint, Host& host);

// How many samples, of so many copies each, outweigh starting a CPU thread.
inline int64_t samples_worth_a_thread(const SplineCall& call, int64_t copies) {
  int degree = call.polygons.degree, terms = Request(call).series_order() + 1;
  return 100000 / (copies * call.group.cell * (degree * (degree + 1) / 2 + 1) * terms * terms);
}

// Visits the samples, with one entry of `arrays` for each part. A pullback adds to the chain's gradients.
void run_samples(const SplineCall& call, const PolygonArrays* arrays, Host& host);

}  // namespace bezier::BT_TARGET
