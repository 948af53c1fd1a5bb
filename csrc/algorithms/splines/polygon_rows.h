// Finds where the rows of the programs in polygon.h lie in memory. None of this depends on the geometry.
#pragma once

#include "algorithms/splines/joint.h"
#include "algorithms/splines/locate.h"
#include "launchers/splines.h"

namespace bezier::BT_TARGET {

// Returns the index of an independent control point among all control points. Each joint before it is followed by
// `continuity` dependent points.
BT_INLINE int64_t index_among_all(const Polygons& polygons, int64_t point) {
  int skipped = polygons.continuity, closed = polygons.is_closed;
  if (skipped == 0) return point + closed;
  int64_t shifted = point + closed * (1 + skipped);
  auto has_started = [&](int64_t segment) {
    return first_point(polygons, segment) - (segment - 1) * skipped < shifted;
  };
  return shifted + skipped * last_true(polygons.segments, has_started);
}

// Finds the independent control points of these rows, both in the caller's array and in the internal one, where a point
// has `size` coordinates. The rows are numbered as (curves, independent points, copies).
template <class V>
BT_OUTLINE_ON_CPU void locate_points(const SplineCall& call, const Part& part, int size, const Rows& rows,
                                     IndexedRows<V>& __restrict external, IndexedRows<V>& __restrict internal) {
  const Polygons& polygons = call.polygons;
  const Group& group = call.group;
  const PolygonOrder order(call, size);
  external.count = internal.count = rows.count;
  internal.stride = order.stride();
  int64_t line = quotient(rows.first, group.copies), copy = rows.first - line * group.copies;
  int64_t curve = quotient(line, polygons.independent), point = line - curve * polygons.independent;
  int64_t index = index_among_all(polygons, point);
  for (int lane = 0; lane < V::kWidth; ++lane) {
    external.offsets[lane] = line * group.point_size + group.offset + copy * group.cell + part.offset;
    internal.offsets[lane] = order.at(curve, copy, index);
    if (lane + 1 >= rows.count || ++copy < group.copies) continue;
    copy = 0;
    ++line;
    if (++point == polygons.independent) {
      point = 0;
      ++curve;
    }
    index = index_among_all(polygons, point);
  }
}

// Finds the first control point of each row, where the rows are numbered as (curves, copies).
template <class V>
BT_OUTLINE_ON_CPU IndexedRows<V> locate_polygons(const PolygonOrder& order, const Rows& rows) {
  IndexedRows<V> places{.count = rows.count, .stride = order.stride()};
  for (int lane = 0; lane < V::kWidth; ++lane) {
    int64_t row = rows.first + lesser(lane, rows.count - 1);
    int64_t curve = kIsCuda ? quotient(row, order.copies) : 0;
    places.offsets[lane] = order.at(curve, row - curve * order.copies, 0);
  }
  return places;
}

// With continuity 0, the only joint that needs work is the one that closes a spline.
BT_INLINE int64_t joint_count(const Polygons& polygons) {
  return polygons.continuity ? polygons.segments - !polygons.is_closed : 1;
}

// Each joint is a row of its own, unless the joints depend on each other. Then one row takes all of them in turn.
BT_INLINE int64_t joint_rows_per_curve(const Polygons& polygons) {
  return polygons.first_joint < 0 ? joint_count(polygons) : 1;
}
BT_INLINE int64_t joints_per_row(const Polygons& polygons) {
  return polygons.first_joint < 0 ? 1 : joint_count(polygons);
}

// One joint for each lane. The rows are numbered as (curves, joint_rows_per_curve, copies).
template <class V>
struct JointRows {
  IndexedRows<V> sources;  // the last control points of the segment that ends at the joint
  IndexedRows<V> start;    // the first control point of the segment that starts there
  JointRatios<V> ratios;
  Mask<typename V::Real> is_first_segment;

  // `turn` counts the joints of a row that has several.
  BT_OUTLINE_ON_CPU JointRows(const SplineCall& call, int size, const Rows& rows, int64_t turn) {
    const Polygons& polygons = call.polygons;
    const PolygonOrder order(call, size);
    const int64_t per_curve = joint_rows_per_curve(polygons);
    V degree_before = 0, degree_after = 0, length_ratio = 0, is_later = 0;
    for (int lane = 0; lane < V::kWidth; ++lane) {
      int64_t row = rows.first + lesser(lane, rows.count - 1);
      int64_t line = quotient(row, order.copies), copy = row - line * order.copies;
      int64_t curve = quotient(line, per_curve), segment = line - curve * per_curve + !polygons.is_closed;
      if (polygons.first_joint >= 0) segment = (polygons.first_joint + turn) % polygons.segments;
      int64_t previous = (segment > 0 ? segment : polygons.segments) - 1;
      sources.offsets[lane] = order.at(curve, copy, first_point(polygons, previous + 1) - polygons.continuity);
      start.offsets[lane] = order.at(curve, copy, first_point(polygons, segment));
      is_later.set(lane, segment > 0);
      degree_before.set(lane, degree_of(polygons, previous));
      degree_after.set(lane, degree_of(polygons, segment));
      length_ratio.set(lane, Clock(call.times, polygons, curve).length_ratio(segment));
    }
    sources.count = start.count = rows.count;
    sources.stride = start.stride = order.stride();
    ratios = JointRatios<V>::of(degree_before, degree_after, length_ratio);
    is_first_segment = is_later < 1;
  }
};

}  // namespace bezier::BT_TARGET
