// The operators' arguments `space`, `layout` and `wanted` pack several values into integers. This file alone knows how,
// and unpacks them into records. Exported programs hold the packed values, so the encodings never change.
#pragma once

#include <array>
#include <span>

#include "operators/arguments.h"

namespace bezier {

// The argument `space`, which describes a manifold as a product: see Group.
struct SpaceRecord {
  struct PartRecord {
    int64_t geometry, size;
  };

  struct GroupRecord {
    int64_t copies;
    bool is_homogeneous;
    int part_count;
    PartRecord parts[Group::kMaxParts];
  };

  int64_t point_dimensions;
  std::vector<GroupRecord> groups;

  // The packed form lists all fields in the order of their declarations.
  explicit SpaceRecord(const Shape& packed) {
    STD_TORCH_CHECK(!packed.empty(), "space must start with the number of a point's dimensions.");
    auto next = packed.begin();
    auto read = [&] {
      STD_TORCH_CHECK(next < packed.end(), "space ends within a group.");
      return *next++;
    };
    point_dimensions = read();
    while (next < packed.end()) {
      GroupRecord& group = groups.emplace_back();
      group.copies = read();
      group.is_homogeneous = read();
      int64_t count = read();
      STD_TORCH_CHECK(count > 0 && count <= Group::kMaxParts, "space must give a group 1 to ", Group::kMaxParts,
                      " parts.");
      group.part_count = int(count);
      for (int i = 0; i < count; ++i) group.parts[i] = {.geometry = read(), .size = read()};
    }
  }
};

// The spline operators' argument `layout`.
struct LayoutRecord {
  int64_t continuity;
  bool is_closed;
  bool is_aligned;  // whether each control point is already aligned with the one before
  bool has_even_knots;
  bool is_in_nanoseconds;  // the knots' origin and integer times
  int64_t segments;
  std::span<const int64_t> degrees;  // one for all segments, or one for each; it points into the packed form

  // The packed form lists the fields in the order of their declarations.
  explicit LayoutRecord(const Shape& packed) {
    constexpr size_t kSettings = 6;
    STD_TORCH_CHECK(packed.size() > kSettings, "layout needs a segment, and one degree for all or for each.");
    auto next = packed.begin();
    continuity = *next++;
    is_closed = *next++;
    is_aligned = *next++;
    has_even_knots = *next++;
    is_in_nanoseconds = *next++;
    segments = *next++;
    degrees = {next, packed.end()};
  }
};

// The argument `wanted` of the operator `spline`, which has one bit for each field from the lowest up.
struct WantedFields {
  bool points, velocities, accelerations;

  explicit WantedFields(int64_t packed) : points(packed & 1), velocities(packed & 2), accelerations(packed & 4) {
    STD_TORCH_CHECK(packed > 0 && packed < 8, "wanted must be from 1 to 7.");
  }
};

// The argument `wanted` of the operator `map_pullback`, which has one bit for each flag from the lowest up.
struct WantedGradients {
  std::array<bool, 3> in_argument;
  bool with_distances;  // whether a squared distance's pullback also returns the distances

  explicit WantedGradients(int64_t packed)
      : in_argument{bool(packed & 1), bool(packed & 2), bool(packed & 4)}, with_distances(packed & 8) {}
};

}  // namespace bezier
