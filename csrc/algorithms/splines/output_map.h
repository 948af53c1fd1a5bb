// Turns a curve's jet at one sample into the outputs that a call asks for, in the caller's coordinates, and their
// cotangents into gradients in the jet. The outputs are called fields: the point, the velocity and the acceleration.
#pragma once

#include "calls.h"
#include "geometry/flat.h"
#include "math/storage.h"
#include "math/taylor.h"

namespace bezier::BT_TARGET {

// The outputs that a SplineCall asks for at each sample.
struct SampleRequest {
  Pass pass;
  bool is_distance;
  int order;         // the highest derivative that is a result
  int positions[3];  // the position of each field among those that are present, or -1
  int fields;        // how many are present, where the targets count as one

  BT_INLINE explicit SampleRequest(const SplineCall& call)
      : pass(call.pass), is_distance(call.targets), order(0), fields(is_distance) {
    for (int k = 0; k < 3; ++k) {
      positions[k] = call.fields[k] ? fields++ : -1;
      if (call.fields[k]) order = k;
    }
  }

  BT_INLINE bool reads_fields() const { return is_distance || pass == Pass::kPullback || pass == Pass::kTimePullback; }

  // Returns the order of the power series that the triangle runs on.
  BT_INLINE int series_order() const { return order + (pass == Pass::kPushforward || pass == Pass::kTimePullback); }
};

// The memory in which one sample's fields or target lie, and the factors on its squared distance.
template <class V>
struct SampleSlots {
  Span<V> first;
  int64_t spacing;
  V weight, seed;  // `seed` is the distance's cotangent or, in a pushforward, the time's tangent.

  BT_INLINE Span<V> field(int place) const { return first + place * spacing; }
};

template <class G, class V>
struct OutputMap {
  static constexpr int D = kInnerSize<G>;

  G geometry;
  SampleRequest request;

  // Without a conversion, a distance or a derivative, the triangle's point is the output itself.
  BT_INLINE bool needs_jet() const { return G::kIsChart || request.is_distance || request.order > 0; }

  BT_INLINE V distance(auto point, const SampleSlots<V>& io) const {
    V square;
    with_target(io, [&](auto target) BT_INLINE_LAMBDA { square = core_of(geometry).dist2(point, target); });
    return square * io.weight * G::kMetricScale;
  }

  // Writes the fields, and overwrites the jet.
  template <int kOrder>
  BT_INLINE void write_fields(auto jet, const SampleSlots<V>& io) const {
    if constexpr (kOrder > 0) core_of(geometry).to_motion(kOrder, jet);
    if (kOrder == 0 || request.positions[0] >= 0) to_external(jet, io.field(0));
    for (int k = 1; k <= kOrder; ++k) {
      if (request.positions[k] >= 0) tangent_to_external(jet, jet + k * geometry.size, io.field(request.positions[k]));
    }
  }

  BT_INLINE void to_external(auto point, auto out) const {
    if constexpr (G::kIsChart) {
      geometry.to_external(point, out);
    } else {
      copy(geometry.size, point, out);
    }
  }

  BT_INLINE void tangent_to_external(auto point, auto vector, auto out) const {
    if constexpr (G::kIsChart) {
      geometry.tangent_to_external(point, vector, out);
    } else {
      copy(geometry.size, vector, out);
    }
  }

  // Finds the gradients in the jet from the fields' cotangents, or from that of the distance. It may overwrite the jet.
  template <int kOrder>
  BT_INLINE void fields_adjoint(auto jet, const SampleSlots<V>& io, auto by_jet) const {
    if (kOrder == 0 && request.is_distance) {
      V seed = io.seed * io.weight * G::kMetricScale;
      return with_target(io, [&](auto target) BT_INLINE_LAMBDA {
        core_of(geometry).template dist2_adjoint<false>(jet, target, seed, by_jet, by_jet);
      });
    }
    auto size = geometry.size;
    for (int k = 0; k <= kOrder; ++k) {
      if (kOrder > 0 && request.positions[k] < 0) {
        clear(size, by_jet + k * size);
      } else if constexpr (!G::kIsChart) {
        copy(size, io.field(request.positions[k]), by_jet + k * size);
      } else if (k == 0) {
        geometry.to_external_adjoint(jet, io.field(0), by_jet);
      } else if constexpr (kOrder > 0) {
        tangent_adjoint(jet, k, io.field(request.positions[k]), by_jet);
      }
    }
    if constexpr (kOrder > 0) core_of(geometry).motion_adjoint(kOrder, jet, by_jet);
  }

 private:
  BT_INLINE void with_target(const SampleSlots<V>& io, auto use) const {
    if constexpr (G::kIsChart) {
      V target[D];
      geometry.to_internal(io.field(0), target + 0);
      use(target + 0);
    } else {
      use(io.field(0));
    }
  }

  // A vector is converted by the derivative of `to_external`, whose second derivative is symmetric. So the gradient in
  // the vector comes from the adjoint of `to_external`, and the gradient in the point is how that changes along the
  // vector.
  BT_INLINE void tangent_adjoint(auto jet, int k, auto cotangent, auto by_jet) const {
    V vector[D];
    core_of(geometry).tangent_to_internal(jet, jet + k * D, vector + 0);
    Dual<V> line[D], gradient[D];
    for (int i = 0; i < D; ++i) line[i] = {jet[i], vector[i]};
    geometry.to_external_adjoint(line + 0, cotangent, gradient + 0);
    for (int i = 0; i < D; ++i) {
      by_jet[k * D + i] = gradient[i][0];
      by_jet[i] += gradient[i][1];
    }
  }
};

}  // namespace bezier::BT_TARGET
