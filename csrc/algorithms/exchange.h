// What becomes of a curve's jet at one sample, in the caller's coordinates; and the way back.
#pragma once

#include "calls.h"
#include "geometry/flat.h"
#include "math/storage.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// What a SplineCall asks of each sample.
struct Request {
  Pass pass;
  bool is_distance;
  int order;      // the highest derivative that is a result
  int places[3];  // of each field among those that are present, or -1
  int fields;     // The targets count as one.

  BT_INLINE explicit Request(const SplineCall& call)
      : pass(call.pass), is_distance(call.targets), order(0), fields(is_distance) {
    for (int k = 0; k < 3; ++k) {
      places[k] = call.fields[k] ? fields++ : -1;
      if (call.fields[k]) order = k;
    }
  }

  BT_INLINE bool reads_fields() const { return is_distance || pass == Pass::kPullback || pass == Pass::kTimePullback; }

  // Of the series that the triangle runs on.
  BT_INLINE int series_order() const { return order + (pass == Pass::kPushforward || pass == Pass::kTimePullback); }
};

// One sample's share of the arrays.
template <class V>
struct Exchange {
  Span<V> first;
  int64_t spacing;
  V weight, seed;  // on a squared distance

  BT_INLINE Span<V> field(int place) const { return first + place * spacing; }
};

template <class G, class V>
struct Exchanger {
  static constexpr int D = kInnerSize<G>;

  G geometry;
  Request request;

  BT_INLINE bool needs_jet() const { return G::kConverts || request.is_distance || request.order > 0; }

  BT_INLINE V distance(auto point, const Exchange<V>& io) const {
    V square;
    with_target(io, [&](auto target) BT_INLINE_LAMBDA { square = core_of(geometry).dist2(point, target); });
    return square * io.weight * G::kMetricScale;
  }

  // Writes the fields.
  template <int kOrder>
  BT_INLINE void deliver(auto jet, const Exchange<V>& io) const {
    if constexpr (kOrder > 0) core_of(geometry).to_motion(kOrder, jet);
    if (kOrder == 0 || request.places[0] >= 0) leave(jet, io.field(0));
    for (int k = 1; k <= kOrder; ++k) {
      if (request.places[k] >= 0) leave_tangent(jet, jet + k * geometry.size, io.field(request.places[k]));
    }
  }

  BT_INLINE void leave(auto point, auto out) const {
    if constexpr (G::kConverts) {
      geometry.leave(point, out);
    } else {
      copy(geometry.size, point, out);
    }
  }

  BT_INLINE void leave_tangent(auto point, auto vector, auto out) const {
    if constexpr (G::kConverts) {
      geometry.leave_tangent(point, vector, out);
    } else {
      copy(geometry.size, vector, out);
    }
  }

  // The gradients in the jet, from the cotangents. It may overwrite the jet.
  template <int kOrder>
  BT_INLINE void demand(auto jet, const Exchange<V>& io, auto by_jet) const {
    if (kOrder == 0 && request.is_distance) {
      V seed = io.seed * io.weight * G::kMetricScale;
      return with_target(io, [&](auto target) BT_INLINE_LAMBDA {
        core_of(geometry).template dist2_adjoint<false>(jet, target, seed, by_jet, by_jet);
      });
    }
    auto size = geometry.size;
    for (int k = 0; k <= kOrder; ++k) {
      if (kOrder > 0 && request.places[k] < 0) {
        clear(size, by_jet + k * size);
      } else if constexpr (!G::kConverts) {
        copy(size, io.field(request.places[k]), by_jet + k * size);
      } else if (k == 0) {
        geometry.leave_adjoint(jet, io.field(0), by_jet);
      } else if constexpr (kOrder > 0) {
        tangent_adjoint(jet, k, io.field(request.places[k]), by_jet);
      }
    }
    if constexpr (kOrder > 0) core_of(geometry).motion_adjoint(kOrder, jet, by_jet);
  }

 private:
  BT_INLINE void with_target(const Exchange<V>& io, auto use) const {
    if constexpr (G::kConverts) {
      V target[D];
      geometry.enter(io.field(0), target + 0);
      use(target + 0);
    } else {
      use(io.field(0));
    }
  }

  // A vector leaves by the derivative of `leave`, whose second derivative is symmetric. So the gradient in the
  // vector is that of `leave`, and the gradient in the point is how that changes along the vector.
  BT_INLINE void tangent_adjoint(auto jet, int k, auto cotangent, auto by_jet) const {
    V vector[D];
    core_of(geometry).enter_tangent(jet, jet + k * D, vector + 0);
    Dual<V> line[D], gradient[D];
    for (int i = 0; i < D; ++i) line[i] = {jet[i], vector[i]};
    geometry.leave_adjoint(line + 0, cotangent, gradient + 0);
    for (int i = 0; i < D; ++i) by_jet[k * D + i] = gradient[i][0], by_jet[i] += gradient[i][1];
  }
};

}  // namespace bezier::BT_TARGET
