// Checks the argument `space` against a tensor of points, and turns it into the groups that a launcher takes.
#pragma once

#include "operators/packed_arguments.h"

namespace bezier {

class Space {
 public:
  int dimensions;
  Shape point;       // the shape of one point
  int64_t size = 1;  // its number of coordinates
  std::vector<Group> groups;
  bool has_gaps = false;  // whether some coordinates belong to no part, as in the last row of a homogeneous matrix

  // `like` holds points, behind at least `leading` other dimensions. `scales` has one entry for each part, and
  // `weights` one for each copy of each part. Both may be absent.
  Space(const SpaceRecord& record, const Tensor& like, int leading, const std::vector<double>& scales = {},
        const OptionalTensor& weights = {}) {
    STD_TORCH_CHECK(record.point_dimensions >= 0 && record.point_dimensions <= like.dim() - leading,
                    "space gives a point more dimensions than there are.");
    dimensions = int(record.point_dimensions);
    Shape shape = shape_of(like);
    point.assign(shape.end() - dimensions, shape.end());
    for (int64_t extent : point) size = std::min(size * std::min(extent, kMaxSize), kMaxSize);

    int64_t offset = 0, copies = 0;
    size_t parts = 0;
    for (const SpaceRecord::GroupRecord& given : record.groups) {
      Group& group = groups.emplace_back(checked_group(given));
      group.point_size = size;
      group.offset = offset;
      offset += group.copies * group.cell;
      STD_TORCH_CHECK(offset <= size, "space has more coordinates than a point's ", size, ".");
      for (int i = 0; i < group.count; ++i, ++parts) group.parts[i].scale = parts < scales.size() ? scales[parts] : 1;
      copies += group.copies * group.count;
      has_gaps |= group.is_homogeneous;
    }
    STD_TORCH_CHECK(offset == size && size > 0 && size < kMaxSize, "space has ", offset,
                    " coordinates, but a point has ", size, ".");
    STD_TORCH_CHECK(scales.empty() || scales.size() == parts, "scales needs one entry for each part.");
    if (!weights) return;
    weights_ = *weights;
    const double* next = checked_data<double>(*weights_, {copies}, like, "weights");
    for (Group& group : groups) group.weights = std::exchange(next, next + group.copies * group.count);
  }

  Shape with_point(Shape batch) const {
    batch.insert(batch.end(), point.begin(), point.end());
    return batch;
  }

  // Returns a contiguous version of points that must have this batch shape. If they are all one point in memory, as
  // after `expand`, it returns that point alone and sets `is_shared`.
  Tensor checked_points(const Tensor& given, const Shape& batch, const Tensor& like, const char* name,
                        bool& is_shared) const {
    STD_TORCH_CHECK(shape_of(given) == with_point(batch), name, " has the wrong shape.");
    is_shared = given.numel() > size;
    for (size_t axis = 0; axis < batch.size() && is_shared; ++axis)
      is_shared = batch[axis] == 1 || given.stride(axis) == 0;
    Tensor own = given;
    for (size_t axis = 0; axis < batch.size() && is_shared; ++axis) own = torch::stable::select(own, 0, 0);
    return checked(own, is_shared ? point : with_point(batch), like.scalar_type(), like, name);
  }

 private:
  static constexpr int64_t kMaxSize = int64_t(1) << 31;

  static Group checked_group(const SpaceRecord::GroupRecord& given) {
    STD_TORCH_CHECK(given.copies > 0 && given.copies < kMaxSize, "space gives a group ", given.copies, " copies.");
    Group group{.copies = given.copies, .is_homogeneous = given.is_homogeneous, .count = given.part_count};
    for (int i = 0; i < group.count; ++i) {
      int geometry = checked_geometry(given.parts[i].geometry, given.parts[i].size, "curve");
      int size = int(given.parts[i].size);
      group.parts[i] = {
          .geometry = geometry, .size = size, .first = group.cell, .offset = group.cell, .width = size, .pitch = size};
      group.cell += size;
    }
    if (group.is_homogeneous) lay_out_as_matrix(group);
    return group;
  }

  // Places a rotation in the first three columns of a 4x4 matrix, and a translation in the last.
  static void lay_out_as_matrix(Group& group) {
    Part &rotation = group.parts[0], &translation = group.parts[1];
    STD_TORCH_CHECK(group.count == 2 && rotation.size == 9 && translation.size == 3,
                    "space has a homogeneous group that is no pose.");
    group.cell = 16;
    rotation.width = 3;
    translation.offset = 3;
    translation.width = 1;
    rotation.pitch = translation.pitch = 4;
  }

  OptionalTensor weights_;
};

}  // namespace bezier
