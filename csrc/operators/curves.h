// The operators for de Casteljau's algorithm. `Device` is a Host with a `launch` for each kind of call.
#pragma once

#include "operators/arguments.h"

namespace bezier {

// A checked call, and the tensors that it points into.
struct CurveArguments {
  Tensor points, times;
  std::optional<Tensor> index, offsets;
  Shape samples;
  CurveCall call{};

  CurveArguments(Pass pass, const Tensor& all_points, const Tensor& all_times, const std::optional<Tensor>& curve_index,
                 const std::optional<Tensor>& segment_offsets, int64_t geometry, int64_t degree)
      : points(packed(all_points)), times(all_times), samples(shape_of(times)) {
    Shape shape = shape_of(points);
    STD_TORCH_CHECK(shape.size() == 3 && shape[1] > 0, "points must have the shape (curves, points, coordinates).");
    STD_TORCH_CHECK(degree >= 0 && degree <= kMaxDegree, "The degree must be from 0 to ", kMaxDegree, ".");
    check_device(times, points, "times");
    call.pass = pass;
    call.geometry = checked_geometry(geometry, shape[2], "curve");
    call.is_double = is_double(points, "points");
    call.size = int(shape[2]);
    call.points = points.const_data_ptr();
    call.curves = shape[0];
    call.points_per_curve = shape[1];
    call.degree = int(degree);
    call.times = times.const_data_ptr();
    call.times_are_double = is_double(times, "times");
    call.samples = times.numel();
    set_segments(segment_offsets);
    if (curve_index) {
      set_index(*curve_index);
    } else {
      STD_TORCH_CHECK(samples.size() == 2 && samples[0] == call.curves, "times must have the shape (curves, times).");
      call.times_per_curve = samples[1];
      call.curve_stride = times.stride(0);
    }
    call.time_stride = times.stride(samples.size() - 1);
  }

  Shape result_shape() const {
    Shape shape = samples;
    shape.push_back(call.size);
    return shape;
  }

  template <class Device>
  Tensor run(Tensor out) {
    call.out = out.mutable_data_ptr();
    if (call.samples > 0) Device(points).launch(call);
    return out;
  }

 private:
  void set_segments(const std::optional<Tensor>& given) {
    int64_t legs = call.points_per_curve - 1;
    if (!given) {
      call.segments = call.degree == 0 ? 1 : legs / call.degree;
      STD_TORCH_CHECK(call.segments > 0 && call.segments * call.degree == legs, call.points_per_curve,
                      " points do not make whole segments of degree ", call.degree, ".");
      return;
    }
    call.segments = given->numel() - 1;
    STD_TORCH_CHECK(call.segments > 0, "offsets needs at least two entries.");
    offsets = checked(*given, {call.segments + 1}, ScalarType::Long, points, "offsets");
    call.offsets = data_of<int64_t>(*offsets);
    for (int64_t i = 0; i < call.segments && points.is_cpu(); ++i) {
      int64_t first = call.offsets[i], last = call.offsets[i + 1];
      STD_TORCH_CHECK(0 <= first && first < last && last <= legs && last - first <= call.degree,
                      "offsets gives segment ", i, " the points ", first, " to ", last, ".");
    }
  }

  void set_index(const Tensor& given) {
    STD_TORCH_CHECK(samples.size() == 1, "With an index, times must have one dimension.");
    index = checked(given, samples, ScalarType::Long, points, "index");
    call.index = data_of<int64_t>(*index);
    if (!points.is_cpu()) return;
    uint64_t signs = 0;  // one branch-free pass, which vectorises
    for (int64_t i = 0; i < call.samples; ++i) signs |= call.index[i] | (uint64_t(call.curves) - 1 - call.index[i]);
    for (int64_t i = 0; i < call.samples && signs >> 63; ++i) {
      if (call.index[i] >= 0 && call.index[i] < call.curves) continue;
      throw std::out_of_range("index[" + std::to_string(i) + "] is " + std::to_string(call.index[i]) +
                              ", but there are " + std::to_string(call.curves) + " curves.");
    }
  }
};

template <class Device>
Tensor curve(Tensor points, Tensor times, std::optional<Tensor> index, std::optional<Tensor> offsets, int64_t geometry,
             int64_t degree) {
  CurveArguments arguments(Pass::kValue, points, times, index, offsets, geometry, degree);
  return arguments.run<Device>(new_result(points, arguments.result_shape()));
}

template <class Device>
Tensor curve_pushforward(std::optional<Tensor> point_tangents, std::optional<Tensor> time_tangents, Tensor points,
                         Tensor times, std::optional<Tensor> index, std::optional<Tensor> offsets, int64_t geometry,
                         int64_t degree) {
  CurveArguments arguments(Pass::kPushforward, points, times, index, offsets, geometry, degree);
  if (point_tangents) {
    point_tangents = checked(*point_tangents, shape_of(points), points.scalar_type(), points, "point_tangents");
    arguments.call.point_tangents = point_tangents->const_data_ptr();
  }
  if (time_tangents) {
    time_tangents = checked(*time_tangents, arguments.samples, points.scalar_type(), points, "time_tangents");
    arguments.call.time_tangents = time_tangents->const_data_ptr();
  }
  return arguments.run<Device>(new_result(points, arguments.result_shape()));
}

template <class Device>
Tensor curve_pullback(Tensor cotangents, Tensor points, Tensor times, std::optional<Tensor> index,
                      std::optional<Tensor> offsets, int64_t geometry, int64_t degree) {
  CurveArguments arguments(Pass::kPullback, points, times, index, offsets, geometry, degree);
  cotangents = checked(cotangents, arguments.result_shape(), points.scalar_type(), points, "cotangents");
  arguments.call.cotangents = cotangents.const_data_ptr();
  Tensor gradients = new_result(points, shape_of(points));
  return arguments.run<Device>(torch::stable::zero_(gradients));
}

}  // namespace bezier
