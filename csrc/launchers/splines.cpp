#include "launchers/splines.h"

#include "geometry/registry.h"

namespace bezier::BT_TARGET {
namespace {

// Of the control points that are made at a time: on the CPU, what stays in the cache.
constexpr int64_t kPolygonBytes = Lanes<float>::kWidth > 1 ? 1 << 20 : 1 << 28;

template <class Pointer>
void skip(Pointer& array, int64_t bytes) {
  if (array) array = reinterpret_cast<Pointer>(reinterpret_cast<uintptr_t>(array) + bytes);
}

// The call for some of the curves, which must not be ragged.
SplineCall some_curves(SplineCall call, int64_t first, int64_t count) {
  Times& times = call.times;
  int64_t number = call.is_double ? 8 : 4, point = number * call.group.point_size, samples = first * times.per_curve;
  skip(call.points, first * call.polygons.free * point);
  skip(call.point_tangents, first * call.polygons.free * point);
  skip(call.gradients, first * call.polygons.free * point);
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

PolygonArrays allocate(const SplineCall& call, const Part& part, int64_t curves, Host& host) {
  PolygonArrays arrays;
  with_geometry(part.geometry, part.size, [&]<class G>(G geometry) {
    arrays.size = geometry.size;
    auto make = [&] {
      bool changes = call.pass == Pass::kPullback || call.pass == Pass::kPushforward;
      int64_t bytes = bytes_of(call, curves, arrays.size);
      return Controls{host.allocate(bytes), changes ? host.allocate(bytes) : nullptr};
    };
    // Geodesics align their own ends, but the series does not, and a segment must start as the one before ended.
    bool is_loose = G::kHasSeries || (call.polygons.segments > 1 && !call.polygons.is_chained);
    arrays.entered = make();
    arrays.chained = G::kHasGauge && is_loose ? make() : arrays.entered;
  });
  return arrays;
}

}  // namespace

void launch(const SplineCall& whole, Host& host) {
  const Group& group = whole.group;
  int64_t curves = whole.polygons.curves, at_once = curves;
  if (!whole.times.index) at_once = divide_up(curves, divide_up(bytes_of(whole, curves, group.cell), kPolygonBytes));
  PolygonArrays arrays[Group::kMaxParts];
  for (int i = 0; i < group.count; ++i) arrays[i] = allocate(whole, group.parts[i], at_once, host);

  for (int64_t first = 0; first < curves; first += at_once) {
    const SplineCall call = at_once == curves ? whole : some_curves(whole, first, lesser(at_once, curves - first));
    Scratch scratch(host);
    for (int i = 0; i < group.count; ++i) {
      (call.pass == Pass::kPushforward ? push_polygons : make_polygons)(call, group.parts[i], arrays[i], host);
      if (call.pass != Pass::kPullback) continue;
      zero(arrays[i].chained.changes, bytes_of(call, call.polygons.curves, arrays[i].size), host);
    }
    run_samples(call, arrays, host);
    for (int i = 0; i < group.count && call.pass == Pass::kPullback; ++i)
      pull_back_polygons(call, group.parts[i], arrays[i], host);
  }
}

}  // namespace bezier::BT_TARGET
