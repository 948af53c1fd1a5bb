// Finds the curve and the segment in which a sample falls, and its time within that segment.
#pragma once

#include <math.h>

#include "calls.h"
#include "math/config.h"

namespace bezier::BT_TARGET {

BT_INLINE int64_t first_point(const Polygons& polygons, int64_t segment) {
  return polygons.starts ? polygons.starts[segment] : segment * polygons.degree;
}

BT_INLINE int degree_of(const Polygons& polygons, int64_t segment) {
  return polygons.starts ? int(polygons.starts[segment + 1] - polygons.starts[segment]) : polygons.degree;
}

// Returns, by bisection, the last number from 0 to count - 1 for which holds(number) is true, or 0 if there is none.
template <class Condition>
BT_INLINE int64_t last_true(int64_t count, Condition holds) {
  int64_t found = 0;
  for (; count > 1; count -= count / 2) found += holds(found + count / 2) ? count / 2 : 0;
  return found;
}

// A sample's curve, and where its time is stored.
struct Sample {
  int64_t curve, column;

  BT_INLINE Sample(const Times& times, int64_t sample)
      : curve(times.index ? times.index[sample] : quotient(sample, times.per_curve)),
        column(times.index ? sample : sample - curve * times.per_curve) {}

  BT_INLINE int64_t offset(const Times& times) const { return curve * times.curve_stride + column * times.stride; }
};

// The interval of one segment, in times since the first knot.
struct SegmentInterval {
  int64_t segment;
  double low, high;  // the times that fall in it, which for the end segments are unbounded
  double start, length;

  BT_INLINE double local(double since) const { return (since - start) / length; }
};

// The knots of one curve, as bezier_torch/splines/clock.py has them. A time called `since` is counted from the first
// knot.
class Clock {
 public:
  BT_INLINE Clock(const Times& times, const Polygons& polygons, int64_t curve)
      : segments_(polygons.segments), is_closed_(polygons.is_closed), period_(double(segments_)) {
    if (!times.knots) return;
    int64_t row = times.shares_knots ? 0 : curve;
    knots_ = times.knots + row * (segments_ + 1);
    is_even_ = times.is_even;
    first_ = knots_[0];
    period_ = knots_[segments_] - first_;
    if (!times.origin) return;
    origin_ = times.origin[row];
    unit_ = times.unit;
    shift_ = double(origin_) / unit_;
  }

  BT_INLINE bool is_closed() const { return is_closed_; }
  BT_INLINE bool has_knots() const { return knots_; }

  // These return the time since the first knot. They subtract the origin before any rounding.
  BT_INLINE double elapsed(double time) const { return time - shift_ - first_; }
  BT_INLINE double elapsed(float time) const { return elapsed(double(time)); }
  BT_INLINE double elapsed(int64_t time) const {
    return double(int64_t(uint64_t(time) - uint64_t(origin_))) / unit_ - first_;
  }

  // Brings a time on a closed spline into the first period.
  BT_INLINE double wrapped(double since) const {
    if (since >= 0 && since < period_) return since;
    double rest = since - floor(since / period_) * period_;
    return rest < 0 ? rest + period_ : rest >= period_ ? rest - period_ : rest;
  }

  BT_INLINE double since(const Times& times, int64_t offset) const {
    double time = times.type == TimeType::kFloat    ? elapsed(static_cast<const float*>(times.values)[offset])
                  : times.type == TimeType::kDouble ? elapsed(static_cast<const double*>(times.values)[offset])
                                                    : elapsed(static_cast<const int64_t*>(times.values)[offset]);
    return is_closed_ ? wrapped(time) : time;
  }

  // Returns the segment of a time where the knots are 0, 1, ...
  BT_INLINE int whole_part(double since) const { return int(lesser(greater(0.0, since), period_ - 1)); }

  // Returns the segment of a time. NaN falls in the first one.
  BT_INLINE SegmentInterval find(double since) const {
    int64_t segment = knots_ ? last_true(segments_, [&](int64_t i) { return knot(i) <= since; }) : whole_part(since);
    double start = knot(segment), end = knot(segment + 1);
    SegmentInterval found{.segment = segment,
                          .low = segment > 0 ? start : -INFINITY,
                          .high = segment + 1 < segments_ ? end : INFINITY,
                          .start = start,
                          .length = end - start};
    if (is_even_) {
      found.length = period_ / double(segments_);
      found.start = found.length * double(segment);
    }
    return found;
  }

  // Returns a segment's length divided by that of the segment before it.
  BT_INLINE double length_ratio(int64_t segment) const {
    int64_t before = (segment > 0 ? segment : segments_) - 1;
    return !knots_ || is_even_ ? 1 : (knots_[segment + 1] - knots_[segment]) / (knots_[before + 1] - knots_[before]);
  }

 private:
  BT_INLINE double knot(int64_t i) const { return knots_ ? knots_[i] - first_ : double(i); }

  int64_t segments_;
  bool is_closed_, is_even_ = false;
  const double* knots_ = nullptr;
  int64_t origin_ = 0;
  double period_, first_ = 0, shift_ = 0, unit_ = 1;
};

}  // namespace bezier::BT_TARGET
