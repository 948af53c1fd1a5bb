// From the geometry that a call names to the type that computes it.
#pragma once

#include "calls.h"
#include "geometry/kendall.h"
#include "geometry/rotation_matrices.h"

namespace bezier::BT_TARGET {

template <class Visitor>
void with_curved_geometry(Geometry geometry, int size, Visitor visit) {
  switch (geometry) {
    case Geometry::kSphere:
      return size == 3 ? visit(Sphere<3>(size)) : visit(Sphere<0>(size));
    case Geometry::kQuaternions:
      return visit(Quaternions(size));
    case Geometry::kRotationMatrices:
      return visit(RotationMatrices(size));
    case Geometry::kKendall2:
      return visit(Kendall<2>(size));
    case Geometry::kKendall3:
      return visit(Kendall<3>(size));
    case Geometry::kFlat:
      return;
  }
}

template <class Visitor>
void with_geometry(Geometry geometry, int size, Visitor visit) {
  if (geometry != Geometry::kFlat) return with_curved_geometry(geometry, size, visit);
  return size == 3 ? visit(Flat<3>(size)) : visit(Flat<0>(size));
}

template <class Visitor>
void with_lanes(bool is_double, Visitor visit) {
  return is_double ? visit(Lanes<double>(0)) : visit(Lanes<float>(0));
}

}  // namespace bezier::BT_TARGET
