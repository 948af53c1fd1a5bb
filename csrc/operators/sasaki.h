// The operators for Sasaki Euler steps.
#pragma once

#include <tuple>

#include "operators/arguments.h"

namespace bezier {

inline constexpr int64_t kMaxSteps = 1 << 20;

// Runs a pass whose `tangents` are shaped like the inputs, in their order, and returns its `results` outputs.
template <class Device>
std::vector<Tensor> run_sasaki(Pass pass, std::vector<Tensor> tangents, Tensor positions, Tensor velocities,
                               Tensor lengths, int64_t geometry, int64_t steps, int results) {
  Shape shape = shape_of(positions);
  STD_TORCH_CHECK(shape.size() == 3 && shape[1] == 2, "positions must have the shape (rows, 2, coordinates).");
  STD_TORCH_CHECK(steps >= 0 && steps <= kMaxSteps, "steps must be from 0 to ", kMaxSteps, ".");
  SasakiCall call{
      pass,      checked_geometry(geometry, shape[2]), is_double(positions, "positions"), int(shape[2]), shape[0],
      int(steps)};
  STD_TORCH_CHECK(call.geometry != Geometry::kFlat, "Flat space needs no Sasaki kernel.");
  ScalarType type = positions.scalar_type();
  const Shape shapes[3] = {shape, shape, {call.rows}};

  call.shares_step = call.rows > 0 && shape_of(lengths) == shapes[2] && lengths.stride(0) == 0;
  if (call.shares_step) lengths = torch::stable::narrow(lengths, 0, 0, 1);
  const Tensor inputs[3] = {packed(positions), checked(velocities, shape, type, positions, "velocities"),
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

// The velocities whose geodesics end at `targets`, given in the chart of Sphere::chart, and by how much each misses.
template <class Device>
std::tuple<Tensor, Tensor> sasaki_logarithm(Tensor positions, Tensor targets) {
  Shape shape = shape_of(positions);
  STD_TORCH_CHECK(shape.size() == 3 && shape[1] == 2 && (shape[2] == 3 || shape[2] == 4),
                  "positions must have the shape (rows, 2, 3 or 4).");
  positions = checked(positions, shape, ScalarType::Double, positions, "positions");
  targets = checked(targets, shape, ScalarType::Double, positions, "targets");
  Tensor velocities = torch::stable::new_empty(positions, shape),
         misses = torch::stable::new_empty(positions, {shape[0]});
  SasakiCall call{Pass::kLogarithm, shape[2] == 3 ? Geometry::kSphere : Geometry::kQuaternions, true, int(shape[2]),
                  shape[0]};
  call.inputs[0] = positions.const_data_ptr();
  call.inputs[1] = targets.const_data_ptr();
  call.out[0] = velocities.mutable_data_ptr();
  call.out[1] = misses.mutable_data_ptr();
  if (call.rows > 0) Device(positions).launch(call);
  return {velocities, misses};
}

}  // namespace bezier
