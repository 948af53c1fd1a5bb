// The operators' argument `space`: the dimensions of a point, and then for each Group its copies, whether it is
// homogeneous, its number of parts, and each part's geometry and size.
#pragma once

#include "operators/arguments.h"

namespace bezier {

class Space {
 public:
  int dimensions;
  Shape point;
  int64_t size = 1;
  std::vector<Group> groups;
  bool has_gaps = false;

  // `scales` has one entry for each part, and `weights` one for each copy of each. Both may be absent.
  Space(const Shape& numbers, const Tensor& like, int leading, const std::vector<double>& scales = {},
        const Maybe& weights = {}) {
    STD_TORCH_CHECK(!numbers.empty() && numbers[0] >= 0 && numbers[0] <= like.dim() - leading,
                    "space gives a point more dimensions than there are.");
    dimensions = int(numbers[0]);
    Shape shape = shape_of(like);
    point.assign(shape.end() - dimensions, shape.end());
    for (int64_t extent : point) size = std::min(size * std::min(extent, kMaxSize), kMaxSize);

    int64_t offset = 0, copies = 0;
    size_t parts = 0;
    for (size_t next = 1; next < numbers.size();) {
      Group& group = groups.emplace_back(read_group(numbers, next));
      group.point_size = size, group.offset = offset;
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

  // A contiguous version of points of this batch shape or, if they all are one point in memory, of that.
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

  static Group read_group(const Shape& numbers, size_t& next) {
    auto read = [&] {
      STD_TORCH_CHECK(next < numbers.size(), "space ends within a group.");
      return numbers[next++];
    };
    Group group{};
    group.copies = read();
    group.is_homogeneous = read();
    int64_t count = read();
    STD_TORCH_CHECK(group.copies > 0 && group.copies < kMaxSize, "space gives a group ", group.copies, " copies.");
    STD_TORCH_CHECK(count > 0 && count <= Group::kMaxParts, "space must give a group 1 to ", Group::kMaxParts,
                    " parts.");
    for (group.count = 0; group.count < count; ++group.count) {
      int64_t number = read(), coordinates = read();
      int geometry = checked_geometry(number, coordinates, "curve"), own = int(coordinates);
      group.parts[group.count] = {geometry, own, group.cell, group.cell, own, own};
      group.cell += own;
    }
    if (!group.is_homogeneous) return group;
    Part &rotation = group.parts[0], &translation = group.parts[1];
    STD_TORCH_CHECK(count == 2 && rotation.size == 9 && translation.size == 3,
                    "space has a homogeneous group that is no pose.");
    group.cell = 16;
    rotation.width = translation.offset = 3, translation.width = 1;
    rotation.pitch = translation.pitch = 4;
    return group;
  }

  Maybe weights_;
};

}  // namespace bezier
