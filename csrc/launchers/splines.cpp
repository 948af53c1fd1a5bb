#include "launchers/splines.h"

#include "cpu/task_host.h"
#include "launchers/dispatch.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {
namespace {

// These limit the memory for the control points that are made at a time, by all threads together and by one. On the CPU
// they are chosen so that the points stay in the cache.
constexpr int64_t kPolygonBytes = kIsCuda ? 1 << 28 : 1 << 20, kThreadBytes = 48 << 10;

template <class Pointer>
void skip(Pointer& array, int64_t bytes) {
  if (array) array = reinterpret_cast<Pointer>(reinterpret_cast<uintptr_t>(array) + bytes);
}

// Restricts a call to a range of its curves. It must have no index.
SplineCall some_curves(SplineCall call, int64_t first, int64_t count) {
  Times& times = call.times;
  int64_t number = call.is_double ? 8 : 4, point = number * call.group.point_size, samples = first * times.per_curve;
  skip(call.points, first * call.polygons.independent * point);
  skip(call.point_tangents, first * call.polygons.independent * point);
  skip(call.gradients, first * call.polygons.independent * point);
  for (void*& field : call.fields) skip(field, samples * point);
  skip(call.targets, call.shares_target ? 0 : samples * point);
  skip(call.seeds, samples * number);
  skip(call.results, samples * number);
  skip(times.values, first * times.curve_stride * (times.type == TimeType::kFloat ? 4 : 8));
  skip(times.knots, times.shares_knots ? 0 : first * (call.polygons.segments + 1) * 8);
  skip(times.origin, times.shares_knots ? 0 : first * 8);
  times.samples = count * times.per_curve;
  call.polygons.curves = count;
  return call;
}

int64_t bytes_of(const SplineCall& call, int64_t curves, int size) {
  return curves * call.group.copies * call.polygons.count * size * (call.is_double ? 8 : 4);
}

PolygonArrays allocate(const SplineCall& call, const Part& part, Host& host) {
  PolygonArrays arrays;
  with_geometry(part, [&]<class G>(G geometry) {
    arrays.size = geometry.size;
    auto make = [&] {
      bool changes = call.pass == Pass::kPullback || call.pass == Pass::kPushforward;
      int64_t bytes = bytes_of(call, call.polygons.curves, arrays.size);
      return ArrayPair{host.allocate(bytes), changes ? host.allocate(bytes) : nullptr};
    };
    // Geodesics align their own ends, but the series does not, and a segment must start as the one before ended.
    bool needs_aligning = G::kHasSeries || (call.polygons.segments > 1 && !call.polygons.is_aligned);
    arrays.projected = make();
    arrays.aligned = G::kIsQuotient && needs_aligning ? make() : arrays.projected;
  });
  return arrays;
}

void make_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(part, [&]<class G>(G geometry) {
      if (call.pass != Pass::kPushforward) return PolygonLauncher<G, V>::make(geometry, call, part, arrays, host);
      PolygonDerivativeLauncher<G, V>::push_forward(geometry, call, part, arrays, host);
    });
  });
}

void pull_back_polygons(const SplineCall& call, const Part& part, const PolygonArrays& arrays, Host& host) {
  with_lanes(call.is_double, [&]<class V>(V) {
    with_geometry(part,
                  [&]<class G>(G geometry) { PolygonLauncher<G, V>::pull_back(geometry, call, part, arrays, host); });
  });
}

void run_stages(SplineCall call, Host& host) {
  const Group& group = call.group;
  Polygons& polygons = call.polygons;
  Scratch scratch(host);
  if (polygons.starts) polygons.starts = upload(polygons.starts, polygons.segments + 1, host);
  bool is_taped = polygons.continuity == 2 && call.pass == Pass::kPullback;
  if (!is_taped) call.group = split_over_warp(group);
  PolygonArrays arrays[Group::kMaxParts];
  for (int i = 0; i < group.count; ++i) {
    arrays[i] = allocate(call, group.parts[i], host);
    make_polygons(call, group.parts[i], arrays[i], host);
    if (call.pass == Pass::kPullback)
      zero(arrays[i].aligned.derivatives, bytes_of(call, call.polygons.curves, arrays[i].size), host);
  }
  run_samples(call, arrays, host);
  for (int i = 0; i < group.count && call.pass == Pass::kPullback; ++i)
    pull_back_polygons(call, group.parts[i], arrays[i], host);
}

}  // namespace

void launch(const SplineCall& call, Host& host) {
  if (call.times.index) return run_stages(call, host);
  int64_t curves = call.polygons.curves, bytes = bytes_of(call, 1, call.group.cell), at_once;
  auto run_range = [&](int64_t range, Host& own) {
    run_stages(some_curves(call, range * at_once, lesser(at_once, curves - range * at_once)), own);
  };
  if (!kIsCuda && curves >= 256 && 16 * bytes <= kThreadBytes) {
    // With many small curves, each thread takes its own through all stages.
    int64_t worthwhile = divide_up(samples_worth_a_thread(call, call.group.copies), call.times.per_curve);
    at_once = divide_up(lesser(greater(worthwhile, curves / 256), kThreadBytes / bytes), 16) * 16;
    return for_each_serially(host, divide_up(curves, at_once), run_range);
  }
  at_once = divide_up(curves, divide_up(curves * bytes, kPolygonBytes));
  for (int64_t range = 0; range * at_once < curves; ++range) run_range(range, host);
}

}  // namespace bezier::BT_TARGET
