// The interface between the SampleScheduler, which forms the tiles and moves their data for all geometries alike, and
// the worker that computes one part of a cell on its geometry.
#pragma once

#include "algorithms/splines/output_map.h"
#include "cpu/cells.h"
#include "launchers/splines.h"

namespace bezier::BT_TARGET {

// Says where a block adds its gradients. If an earlier block shares its first curve, the gradients of that curve go to
// a partial sum of their own.
template <class T>
struct GradientTarget {
  T *all, *partial;
  int64_t owned_from;    // the first control point that no earlier block writes
  int64_t partial_from;  // the first control point in the partial sum
  int size;

  BT_INLINE T* operator()(int64_t point) const {
    return point < owned_from ? partial + (point - partial_from) * size : all + point * size;
  }
};

// The segments that the lanes work on. Either all tiles share them, or each tile has its own.
template <class V>
struct LaneSegments {
  int degree;
  int count;    // how many tiles have segments of their own, or 1 if they share them
  int lanes;    // how many lanes are in use in those tiles, or 0 if all hold one segment
  int samples;  // how many samples follow, if all lanes hold one segment
  int64_t firsts[Cells<V>::kMaxTiles * V::kWidth];  // the index of each lane's first control point

  // Returns how many tiles can have segments of their own, while the control points and their gradients stay in the L1
  // cache.
  static int most_tiles(const SplineCall& call) {
    int64_t bytes = sizeof(V) * call.group.cell * (call.polygons.degree + 1);
    return int(clamped((4 << 10) / bytes / 2 * 2, 1, Cells<V>::kMaxTiles));
  }

  // Reads the segments' control points, of `size` coordinates each, into tiles that lie end to end.
  void load_controls(const typename V::Real* array, int size, V* to) const;

  // Adds the gradients in those control points to the destination.
  void add_gradients(const V* sums, const GradientTarget<typename V::Real>& target) const;
};

// One batch of tiles, as one part's worker sees it.
template <class V>
struct Tiles {
  int count;
  const V *t, *rates;
  bool is_inside;   // whether all times lie within their segments
  V* fields;        // the part's place in the first tile's first field
  int64_t spacing;  // between the fields; the tiles are one cell apart
  V weight;
  const V* seeds;
  V* results;  // the squared distances or time gradients, to which a worker adds
};

template <class V>
class PartWorker {
 public:
  // Loads the control points for the calls of `run` that follow.
  virtual void start(const LaneSegments<V>& segments) = 0;
  virtual void run(const Tiles<V>& tiles) = 0;
  // Adds up the gradients in the control points. It is called only in a pullback.
  virtual void finish(const LaneSegments<V>& segments, const GradientTarget<typename V::Real>& target) = 0;

 protected:
  ~PartWorker() = default;
};

// Says how much of an arena a worker needs, and makes one there.
template <class V>
struct WorkerFactory {
  int64_t bytes;
  PartWorker<V>* (*make)(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Arena& arena);
};

// This is compiled for each geometry: see launchers/per_geometry/launchers.h. N is the order of the series.
template <class G, class V, int N>
struct SampleLauncher {
  static WorkerFactory<V> worker_factory(G geometry, const SplineCall& call);
};

// Chooses the worker for the part's geometry and the call's order of derivatives.
template <class V>
WorkerFactory<V> choose_worker(const SplineCall& call, const Part& part);

}  // namespace bezier::BT_TARGET
