// The operators without derivatives: small factorisations and least squares.
#pragma once

#include <tuple>

#include "fit_tables.h"
#include "operators/arguments.h"

namespace bezier {

template <class Device>
Tensor factorize(Tensor matrices, Factorization kind, int64_t size, const Shape& result) {
  matrices = checked(matrices, {result[0], size, size}, matrices.scalar_type(), matrices, "matrices");
  Tensor out = torch::stable::new_empty(matrices, result);
  MatrixCall call{kind, is_double(matrices, "matrices"), int(size), result[0]};
  call.matrices = matrices.const_data_ptr();
  call.out = out.mutable_data_ptr();
  if (call.rows > 0) Device(matrices).launch(call);
  return out;
}

template <class Device>
Tensor nearest_quaternion(Tensor matrices) {
  STD_TORCH_CHECK(matrices.dim() == 3, "matrices must have the shape (rows, 3, 3).");
  return factorize<Device>(matrices, Factorization::kNearestRotation, 3, {matrices.size(0), 4});
}

template <class Device>
Tensor symmetric_eigen(Tensor matrices) {
  STD_TORCH_CHECK(matrices.dim() == 3, "matrices must have the shape (rows, size, size).");
  int64_t size = matrices.size(1);
  STD_TORCH_CHECK(size > 0 && size <= kMaxCoordinates / size, "A matrix must have from 1 to 4096 rows.");
  return factorize<Device>(matrices, Factorization::kEigen, size, {matrices.size(0), size + 1, size});
}

// See FitCall for the arguments. Returns the new points and progress.
template <class Device>
std::tuple<Tensor, Tensor> least_squares(Tensor points, Tensor progress, Tensor times, Tensor weights, Tensor targets,
                                         Tensor starts, Tensor lengths, Tensor penalties, Tensor rule, Tensor order,
                                         std::vector<int64_t> degrees, int64_t continuity, bool closed,
                                         int64_t iterations, double tolerance, double rank_tolerance) {
  Shape shape = shape_of(points);
  STD_TORCH_CHECK(shape.size() == 4 && (shape[3] == 3 || shape[3] == 4),
                  "points must have the shape (curves, copies, unknowns, 3 or 4).");
  STD_TORCH_CHECK(rule.numel() > 0 && rule.numel() <= 1024, "rule must have from 1 to 512 nodes.");
  FitCall call{shape[3] == 3 ? Geometry::kSphere : Geometry::kQuaternions, shape[0], shape[1]};
  FitTables tables(degrees, continuity, closed, call);
  call.samples = times.numel();
  call.nodes = int(rule.numel() / 2);
  call.active = order.numel();
  call.iterations = int(std::clamp<int64_t>(iterations, 0, 1 << 20));
  call.tolerance = tolerance;
  call.rank_tolerance = rank_tolerance;

  auto reals = [&](Tensor& tensor, const Shape& expected, const char* name) {
    tensor = checked(tensor, expected, ScalarType::Double, points, name);
    return data_of<double>(tensor);
  };
  auto integers = [&](Tensor& tensor, int64_t count, const char* name) {
    tensor = checked(tensor, {count}, ScalarType::Long, points, name);
    return data_of<int64_t>(tensor);
  };
  reals(points, {call.curves, call.copies, call.unknowns, shape[3]}, "points");
  reals(progress, {call.curves, call.copies, kProgress}, "progress");
  call.times = reals(times, {call.samples}, "times");
  call.weights = reals(weights, {call.samples}, "weights");
  call.targets = reals(targets, {call.samples, call.copies, shape[3]}, "targets");
  call.lengths = reals(lengths, {call.curves, call.segments}, "lengths");
  call.penalties = reals(penalties, {call.curves, call.segments, kPenalties}, "penalties");
  call.rule = reals(rule, {2, call.nodes}, "rule");
  call.starts = integers(starts, call.curves * call.segments + 1, "starts");
  call.order = integers(order, call.active, "order");

  points = torch::stable::clone(points);
  progress = torch::stable::clone(progress);
  call.points = static_cast<double*>(points.mutable_data_ptr());
  call.progress = static_cast<double*>(progress.mutable_data_ptr());
  if (call.active > 0 && call.copies > 0) {
    STD_TORCH_CHECK(call.curves > 0 && call.samples > 0, "There is nothing to fit.");
    Device device(points);
    tables.attach(device.upload(tables.entries()), call);
    device.launch(call);
  }
  return {points, progress};
}

}  // namespace bezier
