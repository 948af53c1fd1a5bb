// Checks the arguments that all spline operators share, and makes a SplineCall of them.
#pragma once

#include "operators/space.h"

namespace bezier {

// `points` are (*batch, independent, *point). Knots are (segments + 1) or have the batch too, and their origin
// likewise. Times are (samples) with an index. Otherwise they have any shape if there is no batch, and else are one
// number, (count) or (*batch, count).
class SplineArguments {
 public:
  Space space;
  Shape samples;  // the shape of a result, without that of a point
  SplineCall call{};

  SplineArguments(Pass pass, const Tensor& points, const Tensor& times, const OptionalTensor& index,
                  const OptionalTensor& knots, const OptionalTensor& origin, const Shape& packed_space,
                  const Shape& packed_layout, const std::vector<double>& scales = {},
                  const OptionalTensor& weights = {})
      : space(SpaceRecord(packed_space), points, 1, scales, weights),
        points_(made_contiguous(points)),
        batch_(shape_of(points)) {
    call.pass = pass;
    call.is_double = is_double(points, "points");
    call.points = points_.const_data_ptr();
    batch_.resize(batch_.size() - space.dimensions - 1);
    const LayoutRecord layout(packed_layout);
    set_polygons(layout, points.size(batch_.size()));
    set_times(times, index);
    if (knots) set_knots(*knots, origin, layout);
    STD_TORCH_CHECK(knots || !origin, "origin needs knots.");
  }

  // Checks a further argument, and returns its contiguous data.
  const void* read(const Tensor& tensor, const Shape& shape, const char* name) {
    return held_.emplace_back(checked(tensor, shape, points_.scalar_type(), points_, name)).const_data_ptr();
  }

  void read_targets(const Tensor& targets) {
    call.targets = held_.emplace_back(space.checked_points(targets, samples, points_, "targets", call.shares_target))
                       .const_data_ptr();
  }

  Tensor new_field(int order) { return new_output(space.with_point(samples), call.fields[order]); }
  Tensor new_numbers() { return new_output(samples, call.results); }

  Tensor new_gradients() {
    Tensor gradients = new_output(shape_of(points_), call.gradients);
    return space.has_gaps || call.times.samples == 0 ? torch::stable::zero_(gradients) : gradients;
  }

  template <class Device>
  void run() {
    if (call.times.samples == 0 || call.polygons.curves == 0) return;
    Device device(points_);
    if (!starts_.empty()) call.polygons.starts = starts_.data();
    for (const Group& group : space.groups) {
      call.group = group;
      device.launch(call);
    }
  }

 private:
  Tensor new_output(const Shape& shape, void*& data) const {
    Tensor result = new_result(points_, shape);
    data = result.mutable_data_ptr();
    return result;
  }

  static TimeType type_of(const Tensor& times) {
    if (times.scalar_type() == ScalarType::Long) return TimeType::kInteger;
    return is_double(times, "times") ? TimeType::kDouble : TimeType::kFloat;
  }

  void set_polygons(const LayoutRecord& layout, int64_t independent) {
    const int64_t segments = layout.segments, listed = layout.degrees.size();
    STD_TORCH_CHECK(segments > 0 && segments <= 2 * independent + listed && (listed == 1 || listed == segments),
                    "layout needs a segment, and one degree for all or for each.");
    STD_TORCH_CHECK(segments <= INT32_MAX, "A spline may have at most ", INT32_MAX, " segments.");
    STD_TORCH_CHECK(layout.continuity >= 0 && layout.continuity <= 2, "The continuity must be 0, 1 or 2.");
    const bool is_closed = layout.is_closed, has_joints = is_closed || segments > 1;
    const int continuity = has_joints ? int(layout.continuity) : 0;
    const int64_t lowest = *std::min_element(layout.degrees.begin(), layout.degrees.end());
    const int64_t highest = *std::max_element(layout.degrees.begin(), layout.degrees.end());
    STD_TORCH_CHECK(lowest >= 0 && highest <= kMaxDegree, "The degree must be from 0 to ", kMaxDegree, ".");
    // In a banded layout each joint depends on independent points alone.
    const bool is_banded = lowest > 2 * continuity;
    STD_TORCH_CHECK(is_banded || !has_joints || (continuity == 1 && lowest > 0 && (!is_closed || highest > 2)),
                    "layout has degrees too low for its continuity.");

    if (lowest < highest) {
      starts_.assign(1, 0);
      for (int64_t degree : layout.degrees) starts_.push_back(starts_.back() + degree);
    }
    const int64_t count = 1 + (starts_.empty() ? segments * highest : starts_.back());
    STD_TORCH_CHECK(independent == count - is_closed - continuity * (segments - !is_closed), independent,
                    " points do not make whole segments of those degrees.");
    // On a closed spline, the joint after a segment of the highest degree depends on no other joint.
    int64_t first_joint = 1;
    if (is_closed)
      first_joint += std::find(layout.degrees.begin(), layout.degrees.end(), highest) - layout.degrees.begin();
    call.polygons = {.curves = points_.numel() / (independent * space.size),
                     .segments = segments,
                     .independent = independent,
                     .count = count,
                     .degree = int(highest),
                     .continuity = continuity,
                     .is_closed = is_closed,
                     .is_aligned = layout.is_aligned,
                     .first_joint = is_banded ? -1 : first_joint};
  }

  void set_times(Tensor given, const OptionalTensor& index) {
    Times& times = call.times;
    check_device(given, points_, "times");
    times.type = type_of(given);
    samples = shape_of(given);
    int64_t dimensions = samples.size();
    if (dimensions > 2 || (dimensions == 2 && batch_.empty())) given = made_contiguous(given);
    times.values = held_.emplace_back(given).const_data_ptr();
    times.stride = dimensions > 0 && !given.is_contiguous() ? given.stride(dimensions - 1) : 1;
    times.samples = times.per_curve = given.numel();
    if (index) return set_index(*index);
    if (batch_.empty()) return;

    times.per_curve = dimensions > 0 ? samples.back() : 1;
    times.samples = times.per_curve * call.polygons.curves;
    if (dimensions >= 2) times.curve_stride = dimensions == 2 ? given.stride(0) : times.per_curve;
    STD_TORCH_CHECK(dimensions < 2 || Shape(samples.begin(), samples.end() - 1) == batch_,
                    "times must have the points' batch, or none.");
    if (dimensions < 2) samples.insert(samples.begin(), batch_.begin(), batch_.end());
  }

  void set_index(Tensor given) {
    Times& times = call.times;
    int64_t curves = call.polygons.curves;
    STD_TORCH_CHECK(samples.size() == 1, "With an index, times must have one dimension.");
    const int64_t* index = times.index = checked_data<int64_t>(given, samples, points_, "index");
    held_.push_back(given);
    STD_TORCH_CHECK(curves > 0 || times.samples == 0, "index names curves, but there are none.");
    if (!points_.is_cpu()) return;
    // A pass without branches, which vectorises, first finds out whether any index is out of range.
    uint64_t signs = 0;
    for (int64_t i = 0; i < times.samples; ++i) signs |= index[i] | (uint64_t(curves) - 1 - index[i]);
    for (int64_t i = 0; i < times.samples && signs >> 63; ++i) {
      if (index[i] >= 0 && index[i] < curves) continue;
      throw std::out_of_range("index[" + std::to_string(i) + "] is " + std::to_string(index[i]) + ", but there are " +
                              std::to_string(curves) + " curves.");
    }
  }

  void set_knots(Tensor knots, OptionalTensor origin, const LayoutRecord& layout) {
    Times& times = call.times;
    times.shares_knots = knots.dim() == 1;
    times.is_even = layout.has_even_knots;
    times.unit = layout.is_in_nanoseconds ? 1e9 : 1;
    Shape shape = times.shares_knots ? Shape() : batch_;
    if (origin) {
      times.origin = checked_data<int64_t>(*origin, shape, points_, "origin");
      held_.push_back(*origin);
    }
    shape.push_back(call.polygons.segments + 1);
    times.knots = checked_data<double>(knots, shape, points_, "knots");
    held_.push_back(knots);
  }

  Tensor points_;
  Shape batch_, starts_;
  std::vector<Tensor> held_;  // the tensors that the call points into
};

}  // namespace bezier
