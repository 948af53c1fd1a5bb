// What cpu/samples.cpp asks of each part of a cell. It finds the tiles and moves their data, for all geometries alike.
#pragma once

#include "algorithms/exchange.h"
#include "cpu/cells.h"
#include "launchers/splines.h"

namespace bezier::BT_TARGET {

// Where a block adds its gradients. That of a curve which an earlier block shares goes aside.
template <class T>
struct Destination {
  T *all, *aside;
  int64_t owned_from, aside_from;  // control points
  int size;

  BT_INLINE T* operator()(int64_t point) const {
    return point < owned_from ? aside + (point - aside_from) * size : all + point * size;
  }
};

// The segments in the lanes. Either all tiles share them, or each tile has its own.
template <class V>
struct Sheet {
  int degree;
  int count;                                        // of the tiles with segments of their own, or 1
  int lanes;                                        // that are on in those tiles together, or 0 if all hold one segment
  int samples;                                      // in all its tiles, if they hold one segment
  int64_t firsts[Cells<V>::kMaxTiles * V::kWidth];  // each lane's first control point among all

  // The control points and their gradients stay in the first cache.
  static int most_tiles(const SplineCall& call) {
    int64_t bytes = sizeof(V) * call.group.cell * (call.polygons.degree + 1);
    return int(clamped((4 << 10) / bytes / 2 * 2, 1, Cells<V>::kMaxTiles));
  }

  // Reads the segments' control points, of `size` coordinates each, into tiles that lie end to end.
  void load_controls(const typename V::Real* array, int size, V* to) const;

  // Adds the gradients in those control points to the destination.
  void add_gradients(const V* sums, const Destination<typename V::Real>& destination) const;
};

template <class V>
struct Tiles {
  int count;
  const V *t, *rates;
  bool is_inside;   // whether all times lie within their segments
  V* fields;        // the part's place in the first tile's first field
  int64_t spacing;  // of the fields; that of the tiles is the cell
  V weight;
  const V* seeds;
  V* results;  // which it adds to
};

template <class V>
class PartWorker {
 public:
  virtual void start(const Sheet<V>& sheet) = 0;
  virtual void run(const Tiles<V>& tiles) = 0;
  // Of a pullback alone.
  virtual void finish(const Sheet<V>& sheet, const Destination<typename V::Real>& destination) = 0;

 protected:
  ~PartWorker() = default;
};

// How to make a worker in an arena.
template <class V>
struct WorkerKind {
  int64_t bytes;
  PartWorker<V>* (*make)(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Arena& arena);
};

// This is compiled for each geometry: see launchers/per_geometry/launchers.h. N is the order of the series.
template <class G, class V, int N>
struct SampleLauncher {
  static WorkerKind<V> worker_kind(G geometry, const SplineCall& call);
};

// Chooses the worker for the part's geometry and the call's order of derivatives.
template <class V>
WorkerKind<V> kind_for(const SplineCall& call, const Part& part);

}  // namespace bezier::BT_TARGET
