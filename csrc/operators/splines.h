// The operators for splines. `Device` is a Host with a `launch` for each kind of call.
#pragma once

#include "operators/spline_arguments.h"

namespace bezier {

#define BT_SPLINE_PARAMETERS                                                                                   \
  Tensor points, Tensor times, OptionalTensor index, OptionalTensor knots, OptionalTensor origin, Shape space, \
      Shape layout
#define BT_SPLINE_ARGUMENTS points, times, index, knots, origin, space, layout

// Returns those of the points, velocities and accelerations that are wanted.
template <class Device>
std::vector<Tensor> spline(BT_SPLINE_PARAMETERS, int64_t wanted) {
  const WantedFields fields(wanted);
  SplineArguments arguments(Pass::kValue, BT_SPLINE_ARGUMENTS);
  std::vector<Tensor> results;
  if (fields.points) results.push_back(arguments.new_field(0));
  if (fields.velocities) results.push_back(arguments.new_field(1));
  if (fields.accelerations) results.push_back(arguments.new_field(2));
  arguments.run<Device>();
  return results;
}

template <class Device>
Tensor spline_pushforward(OptionalTensor point_tangents, OptionalTensor time_tangents, BT_SPLINE_PARAMETERS) {
  SplineArguments arguments(Pass::kPushforward, BT_SPLINE_ARGUMENTS);
  if (point_tangents)
    arguments.call.point_tangents = arguments.read(*point_tangents, shape_of(points), "point_tangents");
  if (time_tangents) arguments.call.seeds = arguments.read(*time_tangents, arguments.samples, "time_tangents");
  Tensor result = arguments.new_field(0);
  arguments.run<Device>();
  return result;
}

// Returns the gradient in the control points or, with `in_time`, in each sample's time.
template <class Device>
Tensor spline_pullback(OptionalTensor by_points, OptionalTensor by_velocities, OptionalTensor by_accelerations,
                       BT_SPLINE_PARAMETERS, bool in_time) {
  STD_TORCH_CHECK(by_points || by_velocities || by_accelerations, "There is no cotangent.");
  SplineArguments arguments(in_time ? Pass::kTimePullback : Pass::kPullback, BT_SPLINE_ARGUMENTS);
  const OptionalTensor cotangents[] = {by_points, by_velocities, by_accelerations};
  const Shape shape = arguments.space.with_point(arguments.samples);
  for (int order = 0; order < 3; ++order) {
    if (!cotangents[order]) continue;
    arguments.call.fields[order] = const_cast<void*>(arguments.read(*cotangents[order], shape, "A cotangent"));
  }
  Tensor result = in_time ? arguments.new_numbers() : arguments.new_gradients();
  arguments.run<Device>();
  return result;
}

template <class Device>
Tensor spline_dist2(Tensor targets, OptionalTensor weights, BT_SPLINE_PARAMETERS, std::vector<double> scales) {
  SplineArguments arguments(Pass::kValue, BT_SPLINE_ARGUMENTS, scales, weights);
  arguments.read_targets(targets);
  Tensor result = arguments.new_numbers();
  arguments.run<Device>();
  return result;
}

template <class Device>
Tensor spline_dist2_pullback(Tensor cotangents, Tensor targets, OptionalTensor weights, BT_SPLINE_PARAMETERS,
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
