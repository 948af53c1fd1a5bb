// Long functions that many geometries call with the same types. On the CPU they are compiled once, in
// shared_instances.cpp, and not again in each geometry's units. Leaving one out of this list costs only build time.
#pragma once

#include "algorithms/splines/polygon_rows.h"
#include "math/slerp.h"

namespace bezier::BT_TARGET {

#define BT_SLERP_INSTANCES(prefix, S)                \
  prefix Weights<S> outlined_slerp_weights(S, S, S); \
  prefix Weights<Dual<S>> outlined_slerp_weights(S, Dual<S>, Dual<S>);

template <class V>
using SecondOrder = Taylor<V, 2>;

#define BT_SHARED_INSTANCES(prefix, V)                                     \
  BT_SLERP_INSTANCES(prefix, Dual<V>)                                      \
  BT_SLERP_INSTANCES(prefix, SecondOrder<V>)                               \
  prefix struct JointRows<V>;                                              \
  prefix IndexedRows<V> locate_polygons(const PolygonOrder&, const Rows&); \
  prefix void locate_points(const SplineCall&, const Part&, int, const Rows&, IndexedRows<V>&, IndexedRows<V>&);

BT_SHARED_INSTANCES(extern template, Lanes<float>)
BT_SHARED_INSTANCES(extern template, Lanes<double>)

}  // namespace bezier::BT_TARGET
