// What cpu/samples.cpp asks of each part of a cell. It finds the tiles and moves their data, for all geometries alike.
#pragma once

#include "algorithms/exchange.h"
#include "cpu/cells.h"
#include "launchers/splines.h"

namespace bezier::BT_TARGET {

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

// For series of order N. Each order is compiled on its own.
template <int N, class V>
WorkerKind<V> worker_kind(const SplineCall& call, const Part& part);

}  // namespace bezier::BT_TARGET
