// The programs that compute a MapCall at one point. Their slots are those that the call reads, and then those that it
// writes.
//
// A program has run(call, slots, weight, seed, arena), which returns the result if that is a number. The pullback of a
// squared distance returns that distance too, if the call has room for results.
#pragma once

#include "algorithms/maps.h"
#include "math/tape.h"

namespace bezier::BT_TARGET {

template <class G, class V>
struct MapValue {
  G geometry;

  BT_INLINE int64_t bytes(const MapCall&) const { return Maps<G, V>{geometry}.bytes(); }

  BT_INLINE V run(const MapCall& call, Slots<V> slots, V weight, V /* seed */, Arena arena) const {
    Slots<V> out = slots.from(call.reads);
    V result = Maps<G, V>{geometry}.run(call.kind, slots, out, arena);
    for (int i = 0; i < geometry.stored && call.kind == Map::kGradient; ++i) out[0][i] *= 1 / weight;
    return result * weight;
  }
};

// Computes the pullbacks of the inner product and of the squared distance, which losses need, without a tape.
template <class G, class V>
struct LossPullback {
  G geometry;

  static bool serves(Map kind) {
    return kind == Map::kInner ? G::kDotScale > 0 : kind == Map::kDist2 && G::kHasDistanceAdjoint;
  }

  BT_INLINE int64_t bytes(const MapCall&) const { return 0; }

  BT_INLINE V run(const MapCall& call, Slots<V> slots, V weight, V seed, Arena) const {
    Slots<V> out = slots.from(call.reads);
    seed *= weight;
    if (call.kind == Map::kInner) {
      for (int i = 0; i < geometry.stored; ++i) {
        out[0][i] = 0;
        out[1][i] = slots[2][i] * (seed * G::kDotScale);
        out[2][i] = slots[1][i] * (seed * G::kDotScale);
      }
    } else if constexpr (G::kHasDistanceAdjoint && !G::kIsChart) {
      geometry.template dist2_adjoint<true>(slots[0], slots[1], seed * G::kMetricScale, out[0], out[1]);
      if (call.results) return geometry.dist2(slots[0], slots[1]) * weight * G::kMetricScale;
    }
    return 0;
  }
};

// Computes a chart's squared distance, or its pullback. That is one long chain of dependent operations, so it is cut
// into stages, and the CPU takes several tiles through each stage in turn.
template <class G, class V>
struct ChartDistance {
  struct State {
    typename G::template ChartPoint<V> ends[2];
    V gradients[2][kInnerSize<G>];
  };

  G geometry;

  BT_INLINE int64_t bytes(const MapCall&) const { return 0; }

  BT_INLINE void to_internal(Slots<V> slots, int end, State& state) const {
    state.ends[end] = typename G::template ChartPoint<V>(slots[end]);
  }

  BT_INLINE V measure(const MapCall& call, V weight, V seed, State& state) const {
    const V *p = state.ends[0].point.at, *q = state.ends[1].point.at;
    weight = weight * G::kMetricScale;  // `*=` would take the constant's address, which device code cannot.
    if (call.pass != Pass::kValue)
      core_of(geometry).template dist2_adjoint<true>(p, q, seed * weight, state.gradients[0], state.gradients[1]);
    return call.results ? core_of(geometry).dist2(p, q) * weight : V(0);
  }

  BT_INLINE void to_external(Slots<V> slots, int end, const State& state) const {
    state.ends[end].adjoint(slots[end], state.gradients[end], slots[2 + end]);
  }

  BT_INLINE V run(const MapCall& call, Slots<V> slots, V weight, V seed, Arena) const {
    State state;
    BT_UNROLL
    for (int end = 0; end < 2; ++end) to_internal(slots, end, state);
    V result = measure(call, weight, seed, state);
    BT_UNROLL
    for (int end = 0; end < 2; ++end) {
      if (call.out[end]) to_external(slots, end, state);
    }
    return result;
  }
};

// Computes the pullback of any map on a tape.
template <class G, class V>
struct TapedPullback {
  using S = typename Recorder<V>::S;

  G geometry;

  BT_INLINE int64_t capacity(const MapCall& call) const { return geometry.tape_size(call.shape.inputs == 3); }

  BT_INLINE int64_t bytes(const MapCall& call) const {
    return Recorder<V>::bytes(3 * geometry.stored, 2 * geometry.stored, capacity(call)) + Maps<G, S>{geometry}.bytes();
  }

  BT_INLINE V run(const MapCall& call, Slots<V> slots, V weight, V seed, Arena arena) const {
    int size = geometry.stored, inputs = call.shape.inputs, outputs = call.shape.outputs;
    Recorder<V> recorder(3 * size, 2 * size, capacity(call), arena);
    auto function = [&] {
      S result = Maps<G, S>{geometry}.run(call.kind, {recorder.in, size}, {recorder.out, size}, arena);
      if (outputs == 0) recorder.out[0] = result;
    };
    V factor = call.kind == Map::kGradient ? 1 / weight : V(1);
    auto entry = [&](int64_t i) { return slots[int(i) / size][int(i) % size]; };
    auto cotangent = [&](int64_t i) { return outputs == 0 ? seed * weight : entry(inputs * size + i) * factor; };
    recorder.run(inputs * size, entry, function, greater(outputs * size, 1), cotangent);
    for (int i = 0; i < inputs * size; ++i) slots[call.reads + i / size][i % size] = recorder.gradient(i);
    return call.results ? value(recorder.out[0]) * weight : V(0);
  }
};

}  // namespace bezier::BT_TARGET
