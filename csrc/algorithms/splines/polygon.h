// Makes all control points of a spline from its independent ones, in the coordinates of a geometry's core, and pulls
// their gradients back. The three stages are row programs: they project each point, continue each joint, and align each
// point with the one before it.
#pragma once

#include "algorithms/splines/joint.h"
#include "algorithms/splines/polygon_rows.h"
#include "math/tape.h"

namespace bezier::BT_TARGET {

// Takes the caller's control points to internal coordinates. Its rows are (curves, independent points, copies).
template <class G, class S, bool kAdjoint>
struct ProjectPoints {
  using V = typename S::Plain;
  using T = typename V::Real;
  static constexpr int D = kInnerSize<G>, kStored = kStoredSize<G>;

  G geometry;
  SplineCall call;
  Part part;
  ArrayPair projected;

  BT_INLINE int64_t bytes() const { return 3 * Buffer<S, D>::bytes(geometry.size); }

  BT_DEVICE void run(const Rows& rows, Arena arena) const {
    Buffer<S, kStored> raw(arena, geometry.stored);
    Buffer<S, D> point(arena, geometry.size);
    Buffer<V, kStored> plain(arena, geometry.stored);
    // The rows are dense if they lie end to end, both in the caller's array and in the internal one.
    bool is_dense =
        kIsPlain<S> && part.size == call.group.point_size && call.polygons.independent == call.polygons.count;
    IndexedRows<V> external, internal;
    if (!is_dense) locate_points(call, part, geometry.size, rows, external, internal);
    if constexpr (kIsPlain<S>) {
      if (is_dense) rows.load(static_cast<const T*>(call.points), geometry.stored, raw + 0);
    }
    const ArrayPair given{const_cast<void*>(call.points), const_cast<void*>(call.point_tangents)};
    int lines = is_dense ? 0 : geometry.team.held(int(quotient(part.size, part.width)));
    for (int i = 0; i < lines; ++i) external.load(given, i * part.pitch, part.width, raw + i * part.width, plain + 0);
    if (geometry.team.is_on()) clear(part.size - lines * part.width, raw + lines * part.width);
    if constexpr (!kAdjoint) {
      geometry.to_internal(raw + 0, point + 0);
      if constexpr (kIsPlain<S>) {
        if (is_dense) return rows.store(static_cast<T*>(projected.values), geometry.size, point + 0);
      }
      internal.store(projected, 0, geometry.size, point + 0, plain + 0);
    } else {
      if (is_dense) {
        rows.load(static_cast<const T*>(projected.derivatives), geometry.size, plain + 0);
      } else {
        internal.load(projected.derivatives, 0, geometry.size, plain + 0);
      }
      if constexpr (G::kIsChart) {
        typename G::template ChartPoint<V>(raw + 0).adjoint(raw + 0, plain + 0, raw + 0);
      } else {
        geometry.to_internal(raw + 0, point + 0);
        geometry.to_internal_adjoint(raw + 0, point + 0, plain + 0);
      }
      if (is_dense) return rows.store(static_cast<T*>(call.gradients), geometry.stored, raw + 0);
      for (int i = 0; i < lines; ++i) external.store(call.gradients, i * part.pitch, part.width, raw + i * part.width);
    }
  }
};

// Finds the control points that follow each joint. JointRows describes its rows.
template <class G, class S, bool kAdjoint, int kContinuity>
struct ContinueJoints {
  using V = typename S::Plain;
  static constexpr int D = kInnerSize<G>, C = kContinuity;

  G geometry;
  SplineCall call;
  ArrayPair projected;

  BT_INLINE int64_t bytes() const {
    int64_t size = geometry.size, own = 2 * Buffer<S, D>::bytes((2 * C + 1) * size);
    if constexpr (kAdjoint && C == 2) {
      return own + Recorder<V>::bytes(3 * size, 2 * size, 3 * geometry.tape_size(0)) +
             Joint<G>{geometry}.template bytes<typename Recorder<V>::S>();
    }
    return own + Joint<G>{geometry}.template bytes<S>();
  }

  BT_DEVICE void run(const Rows& rows, Arena arena) const {
    int64_t turns = joints_per_row(call.polygons);
    for (int64_t turn = 0; turn < turns; ++turn) {
      const JointRows<V> at(call, geometry.size, rows, kAdjoint ? turns - 1 - turn : turn);
      join(at.sources, at.start, at.ratios, at.is_first_segment, arena);
    }
  }

 private:
  // A closed spline's first point is a copy of its last, so each joint is written once more.
  BT_INLINE void join(const IndexedRows<V>& sources, const IndexedRows<V>& start, const JointRatios<V>& ratios,
                      auto is_first, Arena arena) const {
    auto size = geometry.size;
    Buffer<S, (2 * C + 1) * D> points(arena, (2 * C + 1) * size);
    Buffer<V, (2 * C + 1) * D> plain(arena, (2 * C + 1) * size);
    int unused = (C - call.polygons.continuity) * size, used = (C + 1) * size - unused;
    auto next = points + (C + 1) * size;
    sources.load(projected, 0, used, points + unused, plain + 0);
    if constexpr (!kAdjoint) {
      if constexpr (C == 2) {
        Joint<G>{geometry}.continue_c2(ratios, points + 0, next, arena);
      } else if (!unused) {
        Joint<G>{geometry}.continue_c1(ratios, points + 0, next);
      }
      start.store(projected, 0, used, points + C * size, plain + 0);
    } else {
      auto by_joint = plain + C * size, by_next = plain + (C + 1) * size;
      start.load(projected.derivatives, 0, used, by_joint);
      for (int i = 0; i < size; ++i) by_joint[i] = select(is_first, by_joint[i], V(0));  // Other joints are no copies.
      if constexpr (C == 2) {
        Recorder<V> recorder(3 * size, 2 * size, 3 * geometry.tape_size(0), arena);
        auto function = [&] { Joint<G>{geometry}.continue_c2(ratios, recorder.in, recorder.out, arena); };
        recorder.run(
            3 * size, [&](int64_t i) { return points[i]; }, function, 2 * size, [&](int64_t i) { return by_next[i]; });
        for (int i = 0; i < 3 * size; ++i)
          plain[i] = i < 2 * size ? recorder.gradient(i) : plain[i] + recorder.gradient(i);
      } else if (!unused) {
        copy(size, by_next, plain + 0);
        geometry.geodesic_adjoint(Blend<V>(1 + ratios.leg), points + 0, points + size, plain + 0, by_joint);
      }
      sources.template store<true>(projected.derivatives, 0, used, plain + unused);
    }
  }
};

// Replaces each control point with its representative nearest to the point before it. Its rows are (curves, copies).
// Small points are loaded and stored several at a time.
template <class G, class S, bool kAdjoint>
struct AlignPoints {
  using V = typename S::Plain;
  static constexpr int D = kInnerSize<G>, kAtOnce = D > 0 && V::kWidth > 1 ? 4 : 1;

  G geometry;
  PolygonOrder order;
  PolygonArrays arrays;

  BT_INLINE int64_t bytes() const { return 3 * Buffer<S, D>::bytes(int64_t(kAtOnce + 1) * geometry.size); }

  BT_DEVICE void run(const Rows& rows, Arena arena) const {
    auto size = geometry.size;
    const int64_t count = order.count;
    const IndexedRows<V> at = locate_polygons<V>(order, rows);
    Buffer<S, (kAtOnce + 1) * D> points(arena, (kAtOnce + 1) * size);  // The first is the one to align with.
    Buffer<V, (kAtOnce + 1) * D> plain(arena, (kAtOnce + 1) * size);
    if constexpr (!kAdjoint) {
      for (int64_t first = 0; first < count; first += kAtOnce) {
        int many = int(lesser(count - first, int64_t(kAtOnce)));
        at.load(arrays.projected, first * size, many * size, points + size, plain + 0);
        for (int i = first == 0; i < many; ++i) geometry.align(points + i * size, points + (i + 1) * size);
        at.store(arrays.aligned, first * size, many * size, points + size, plain + 0);
        copy(size, points + many * size, points + 0);
      }
    } else {
      Buffer<V, (kAtOnce + 1) * D> before(arena, (kAtOnce + 1) * size);
      clear(size, plain + 0);
      for (int64_t end = count; end > 0; end -= kAtOnce) {
        int many = int(lesser(end, int64_t(kAtOnce))), is_start = end == many;
        int64_t first = end - many;
        copy(size, plain + 0, points + 0);  // This is the gradient that the later points have passed back.
        at.load(arrays.aligned.derivatives, first * size, many * size, plain + size);
        for (int i = 0; i < size; ++i) {
          plain[many * size + i] += points[i];
          plain[i] = 0;
        }
        if (many > is_start) {
          at.load(arrays.projected.values, first * size, many * size, points + size);
          at.load(arrays.aligned.values, (first - 1 + is_start) * size, (many - is_start) * size,
                  before + is_start * size);
        }
        for (int i = many - 1; i >= is_start; --i) {
          geometry.align_adjoint(before + i * size, points + (i + 1) * size, plain + (i + 1) * size, plain + i * size);
        }
        at.store(arrays.projected.derivatives, first * size, many * size, plain + size);
      }
    }
  }
};

template <class S, bool kAdjoint, int kContinuity, class G>
void run_joints(G geometry, const SplineCall& call, const PolygonArrays& arrays, Host& host) {
  ContinueJoints<G, S, kAdjoint, kContinuity> program{geometry, call, arrays.projected};
  int64_t rows = call.polygons.curves * call.group.copies * joint_rows_per_curve(call.polygons);
  run_rows<typename S::Plain>(program, rows, divide_up(256, arrays.size * kContinuity * kContinuity), host);
}

// Runs the stages in order or, for the adjoint, in reverse. c2_joints() runs the joints of continuity 2, which are
// compiled elsewhere.
template <class S, bool kAdjoint, class G>
void run_polygon_stages(G geometry, const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host,
                        auto c2_joints) {
  using V = typename S::Plain;
  const Polygons& polygons = call.polygons;
  int64_t count = polygons.curves * call.group.copies;
  auto project = [&] {
    ProjectPoints<G, S, kAdjoint> program{geometry, call, part, arrays.projected};
    run_rows<V>(program, count * polygons.independent, divide_up(1024, part.size * (G::kIsChart ? 2 : 1)), host);
  };
  auto align = [&] {
    if constexpr (G::kIsQuotient) {
      if (arrays.aligned.values == arrays.projected.values) return;
      AlignPoints<Core<G>, S, kAdjoint> program{core_of(geometry), {call, arrays.size}, arrays};
      run_rows<V>(program, count, divide_up(1024, polygons.count * arrays.size), host);
    }
  };
  kAdjoint ? align() : project();
  if (polygons.continuity == 2) {
    c2_joints();
  } else if (polygons.independent < polygons.count) {
    run_joints<S, kAdjoint, 1>(core_of(geometry), call, arrays, host);
  }
  kAdjoint ? project() : align();
}

}  // namespace bezier::BT_TARGET
