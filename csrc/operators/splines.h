// The operators for splines. `Device` is a Host with a `launch` for each kind of call.
#pragma once

#include "operators/spline_arguments.h"

namespace bezier {

#define BT_SPLINE_PARAMETERS \
  Tensor points, Tensor times, Maybe index, Maybe knots, Maybe origin, Shape space, Shape layout
#define BT_SPLINE_ARGUMENTS points, times, index, knots, origin, space, layout

// Those of the points, velocities and accelerations whose bits are set in `wanted`.
template <class Device>
std::vector<Tensor> spline(BT_SPLINE_PARAMETERS, int64_t wanted) {
  STD_TORCH_CHECK(wanted > 0 && wanted < 8, "wanted must be from 1 to 7.");
  SplineArguments arguments(Pass::kValue, BT_SPLINE_ARGUMENTS);
  std::vector<Tensor> results;
  for (int order = 0; order < 3; ++order) {
    if (wanted >> order & 1) results.push_back(arguments.new_field(order));
  }
  arguments.run<Device>();
  return results;
}

template <class Device>
Tensor spline_pushforward(Maybe point_tangents, Maybe time_tangents, BT_SPLINE_PARAMETERS) {
  SplineArguments arguments(Pass::kPushforward, BT_SPLINE_ARGUMENTS);
  if (point_tangents)
    arguments.call.point_tangents = arguments.read(*point_tangents, shape_of(points), "point_tangents");
  if (time_tangents) arguments.call.seeds = arguments.read(*time_tangents, arguments.samples, "time_tangents");
  Tensor result = arguments.new_field(0);
  arguments.run<Device>();
  return result;
}

// The gradient in the points or, `in_time`, in each sample's time.
template <class Device>
Tensor spline_pullback(Maybe by_points, Maybe by_velocities, Maybe by_accelerations, BT_SPLINE_PARAMETERS,
                       bool in_time) {
  STD_TORCH_CHECK(by_points || by_velocities || by_accelerations, "There is no cotangent.");
  SplineArguments arguments(in_time ? Pass::kTimePullback : Pass::kPullback, BT_SPLINE_ARGUMENTS);
  void** field = arguments.call.fields;
  for (const Maybe& given : {by_points, by_velocities, by_accelerations}) {
    *field++ =
        given ? const_cast<void*>(arguments.read(*given, arguments.space.with_point(arguments.samples), "A cotangent"))
              : nullptr;
  }
  Tensor result = in_time ? arguments.new_numbers() : arguments.new_gradients();
  arguments.run<Device>();
  return result;
}

template <class Device>
Tensor spline_dist2(Tensor targets, Maybe weights, BT_SPLINE_PARAMETERS, std::vector<double> scales) {
  SplineArguments arguments(Pass::kValue, BT_SPLINE_ARGUMENTS, scales, weights);
  arguments.read_targets(targets);
  Tensor result = arguments.new_numbers();
  arguments.run<Device>();
  return result;
}

template <class Device>
Tensor spline_dist2_pullback(Tensor cotangents, Tensor targets, Maybe weights, BT_SPLINE_PARAMETERS,
                             std::vector<double> scales, bool in_time) {
  SplineArguments arguments(in_time ? Pass::kTimePullback : Pass::kPullback, BT_SPLINE_ARGUMENTS, scales, weights);
  arguments.read_targets(targets);
  arguments.call.seeds = arguments.read(cotangents, arguments.samples, "cotangents");
  Tensor result = in_time ? arguments.new_numbers() : arguments.new_gradients();
  arguments.run<Device>();
  return result;
}

#undef BT_SPLINE_PARAMETERS
#undef BT_SPLINE_ARGUMENTS

}  // namespace bezier
