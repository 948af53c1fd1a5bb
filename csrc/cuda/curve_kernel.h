// The kernel that computes the samples of one part on series of order N, with a thread for each copy of each sample.
#pragma once

#include "algorithms/splines/jet_triangle.h"
#include "algorithms/splines/sample_pass.h"
#include "cuda/fixed_triangle.h"
#include "cuda/sample_launchers.h"

namespace bezier::BT_TARGET {

// The triangle for any degree and order, which lives in the workspace and uses no slerp series.
template <class G, class V, int N>
struct GeneralTriangle : JetTriangle<G, V, N> {
  using JetTriangle<G, V, N>::JetTriangle;

  BT_INLINE void forward(V t, V rate, bool, auto jet, bool needs_jet) {
    JetTriangle<G, V, N>::forward(t, rate, 0, jet, needs_jet);
  }
};

// With K > 0, the triangle lives in registers and serves degrees up to K, and kPullsBack fixes the pass at compile
// time. With K = 0 the kernel serves any degree and pass.
template <class G, class V, int N, int K, bool kPullsBack>
struct CurveKernel {
  using T = typename V::Real;
  using Triangle = std::conditional_t<K == 0, GeneralTriangle<Core<G>, V, N>, FixedTriangle<Core<G>, V, K>>;

  OutputMap<G, V> output_map;
  SplineCall call;
  ArrayPair controls;
  StagingTile<V> stage;
  SegmentSums<T> sums;

  BT_INLINE bool is_pullback() const { return K > 0 ? kPullsBack : call.pass == Pass::kPullback; }

  BT_INLINE void operator()(Block block) const {
    const SampleRequest& request = output_map.request;
    int64_t size = output_map.geometry.stored;
    stage.for_each_chunk(block, sums.order.samples, [&](const Chunk& chunk) BT_INLINE_LAMBDA {
      auto for_each_field = [&](auto body) BT_INLINE_LAMBDA {
        BT_KEEP_LOOP
        for (int k = 0; k < 3; ++k) {
          if (call.fields[k]) body(k, request.positions[k] * size);
        }
      };
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (request.is_distance) stage.load(block, thread, chunk, call.targets, call.shares_target, 0);
        if (request.reads_fields())
          for_each_field([&](int k, int64_t slot) { stage.load(block, thread, chunk, call.fields[k], false, slot); });
      });
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (thread < chunk.items())
          stage.result(block, thread) = compute(chunk, thread, stage.of(block, thread), block.arena(thread));
      });
      if (is_pullback()) return sums.add(block, chunk, stage, request.fields * size);
      block.phase([&](int thread) BT_INLINE_LAMBDA {
        if (call.results) return stage.store_results(block, thread, chunk, call.results);
        for_each_field([&](int k, int64_t slot) {
          stage.store(block, thread, chunk, call.fields[k], slot, k == 0 && call.pass == Pass::kValue);
        });
      });
    });
  }

 private:
  BT_INLINE V compute(const Chunk& chunk, int item, Span<V> own, Arena arena) const {
    const Polygons& polygons = call.polygons;
    int64_t row = chunk.row(item), copy = chunk.copy(item), stored = output_map.geometry.stored;
    Sample sample(call.times, row);
    if (sample.curve < 0 || sample.curve >= polygons.curves) {  // The host could not check that without waiting.
      for (int64_t i = 0; i < output_map.request.fields * stored; ++i) own[i] = NAN;
      return NAN;
    }
    SegmentTime<T> local(call.times, polygons, sample);
    int degree = degree_of(polygons, local.segment);

    OutputMap<G, V> known = output_map;
    if constexpr (K > 0) known.request.pass = kPullsBack ? Pass::kPullback : Pass::kValue;
    // Interleaved arrays must be laid out alike in all threads, hence the sizes of the highest degree.
    Triangle triangle(core_of(known.geometry), polygons.degree, is_pullback(), arena);
    SamplePass<G, V, N> pass(known, arena);
    auto size = known.geometry.size;
    auto points = triangle.controls(degree);
    const PolygonOrder order(call, size);
    int64_t start = first_point(polygons, local.segment), first = order.at(sample.curve, copy, start);
    repeat<(K > 0)>(((K > 0 ? K : degree) + 1) * size, [&](int i) BT_INLINE_LAMBDA {
      if (K > 0 && i / size > degree) return;
      int64_t at = first + i * order.stride();
      points[i] = Series<V, N>(V(static_cast<const T*>(controls.values)[at]));
      if constexpr (N == 1) {
        if (call.pass == Pass::kPushforward) points[i][1] = static_cast<const T*>(controls.derivatives)[at];
      }
    });

    Span<V> gradients = own + known.request.fields * stored;
    BT_KEEP_LOOP
    for (int i = 0; i < sums.width && is_pullback(); ++i) gradients[i] = 0;
    if (sums.order.pieces == 1) gradients = gradients + start * size;
    V seed = call.seeds ? static_cast<const T*>(call.seeds)[row] : 0;
    return pass.run(triangle, V(local.time), V(local.rate), false, {own, stored, stage.weight(copy), seed}, gradients);
  }
};

template <class G, class V, int N, int K, bool kPullsBack>
void run_kernel(G geometry, const SplineCall& call, int part, const PolygonArrays& arrays, const SampleOrder& order,
                Host& host) {
  using Kernel = CurveKernel<G, V, N, K, kPullsBack>;
  using T = typename V::Real;
  bool is_pullback = call.pass == Pass::kPullback;
  int64_t width = is_pullback ? order.points(call.polygons) * geometry.size : 0, copies = call.group.copies;
  int64_t bytes = Kernel::Triangle::bytes(core_of(geometry), call.polygons.degree, is_pullback) +
                  SamplePass<G, V, N>::bytes(geometry);
  SampleRequest request(call);
  StagingTile<V> stage(call.group, part, order.count, int64_t(request.fields) * geometry.stored + width, bytes,
                       call.results, host);
  auto rows_of = [&](int64_t rows) { return is_pullback ? allocate<T>(rows * copies * width, host) : nullptr; };
  int64_t chunks = divide_up(order.count, stage.rows_each());
  SegmentSums<T> sums{.order = order,
                      .copies = copies,
                      .width = width,
                      .rows_each = stage.rows_each(),
                      .heads = rows_of(order.key_count),
                      .tails = rows_of(chunks)};
  run_grid(Kernel{{geometry, request}, call, arrays.aligned, stage, sums}, stage.grid(), host);
  if (is_pullback) add_segments(call, sums, arrays, host);
}

template <class G, class V, int N>
void SampleLauncher<G, V, N>::run(G geometry, const SplineCall& call, int part, const PolygonArrays& arrays,
                                  const SampleOrder& order, Host& host) {
  run_kernel<G, V, N, 0, false>(geometry, call, part, arrays, order, host);
}

}  // namespace bezier::BT_TARGET
