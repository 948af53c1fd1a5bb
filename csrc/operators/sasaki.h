// The operators for Sasaki Euler steps.
#pragma once

#include <tuple>

#include "operators/arguments.h"

namespace bezier {

inline constexpr int64_t kMaxSteps = 1 << 20;

// Runs one pass of the steps, and returns its first `results` outputs. The `tangents` have the shapes of the positions,
// the velocities and the lengths, in that order.
template <class Device>
std::vector<Tensor> run_sasaki(Pass pass, std::vector<Tensor> tangents, Tensor positions, Tensor velocities,
                               Tensor lengths, int64_t geometry, int64_t steps, int results) {
  Shape shape = shape_of(positions);
  STD_TORCH_CHECK(shape.size() == 3 && shape[1] == 2, "positions must have the shape (rows, 2, coordinates).");
  STD_TORCH_CHECK(steps >= 0 && steps <= kMaxSteps, "steps must be from 0 to ", kMaxSteps, ".");
  SasakiCall call{.pass = pass,
                  .geometry = checked_geometry(geometry, shape[2], "sasaki"),
                  .is_double = is_double(positions, "positions"),
                  .size = int(shape[2]),
                  .rows = shape[0],
                  .steps = int(steps)};
  ScalarType type = positions.scalar_type();
  const Shape shapes[3] = {shape, shape, {call.rows}};

  call.shares_step = call.rows > 0 && shape_of(lengths) == shapes[2] && lengths.stride(0) == 0;
  if (call.shares_step) lengths = torch::stable::narrow(lengths, 0, 0, 1);
  const Tensor inputs[3] = {made_contiguous(positions), checked(velocities, shape, type, positions, "velocities"),
                            checked(lengths, {call.shares_step ? 1 : call.rows}, type, positions, "lengths")};
  std::vector<Tensor> out;
  for (int i = 0; i < 3; ++i) call.inputs[i] = inputs[i].const_data_ptr();
  for (size_t i = 0; i < tangents.size(); ++i) {
    tangents[i] = checked(tangents[i], shapes[i], type, positions, "A tangent or cotangent");
    call.tangents[i] = tangents[i].const_data_ptr();
  }
  for (int i = 0; i < results; ++i) {
    out.push_back(new_result(positions, shapes[i]));
    call.out[i] = out.back().mutable_data_ptr();
  }
  if (call.rows > 0) Device(positions).launch(call);
  return out;
}

template <class Device>
std::tuple<Tensor, Tensor> sasaki(Tensor positions, Tensor velocities, Tensor lengths, int64_t geometry,
                                  int64_t steps) {
  auto out = run_sasaki<Device>(Pass::kValue, {}, positions, velocities, lengths, geometry, steps, 2);
  return {out[0], out[1]};
}

template <class Device>
std::tuple<Tensor, Tensor> sasaki_pushforward(Tensor position_tangents, Tensor velocity_tangents,
                                              Tensor length_tangents, Tensor positions, Tensor velocities,
                                              Tensor lengths, int64_t geometry, int64_t steps) {
  auto out = run_sasaki<Device>(Pass::kPushforward, {position_tangents, velocity_tangents, length_tangents}, positions,
                                velocities, lengths, geometry, steps, 2);
  return {out[0], out[1]};
}

template <class Device>
std::tuple<Tensor, Tensor, Tensor> sasaki_pullback(Tensor position_cotangents, Tensor velocity_cotangents,
                                                   Tensor positions, Tensor velocities, Tensor lengths,
                                                   int64_t geometry, int64_t steps) {
  auto out = run_sasaki<Device>(Pass::kPullback, {position_cotangents, velocity_cotangents}, positions, velocities,
                                lengths, geometry, steps, 3);
  return {out[0], out[1], out[2]};
}

template <class Device>
std::tuple<Tensor, Tensor> sasaki_shoot(Tensor positions, Tensor targets, Tensor guesses, Tensor scheme,
                                        int64_t geometry, double stretch, double stretch_tolerance, double tolerance) {
  Shape shape = shape_of(positions);
  STD_TORCH_CHECK(shape.size() == 3 && shape[1] == 2, "positions must have the shape (rows, 2, coordinates).");
  STD_TORCH_CHECK(scheme.numel() <= 3 * 16, "scheme may have at most 16 levels.");
  ShootCall call{.geometry = checked_geometry(geometry, shape[2], "shooting"), .size = int(shape[2]), .rows = shape[0]};
  call.levels = int(scheme.numel() / 3);
  call.positions = checked_data<double>(positions, shape, positions, "positions");
  call.targets = checked_data<double>(targets, shape, positions, "targets");
  call.guesses = checked_data<double>(guesses, shape, positions, "guesses");
  call.scheme = checked_data<double>(scheme, {3, call.levels}, positions, "scheme");
  call.stretch = stretch;
  call.stretch_tolerance = stretch_tolerance;
  call.tolerance = tolerance;
  Tensor velocities = new_result(positions, shape), misses = new_result(positions, {call.rows});
  call.velocities = mutable_data_of<double>(velocities);
  call.misses = mutable_data_of<double>(misses);
  if (call.rows > 0) Device(positions).launch(call);
  return {velocities, misses};
}

}  // namespace bezier
