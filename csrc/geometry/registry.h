// The list of all geometries that have kernels. Each geometry's own constants say which operators it has.
//
// CMakeLists.txt reads the `entry` lines too, and compiles the files in launchers/per_geometry for each of them. So an
// entry must fit on one line, and its name must be that of the geometry's header.
#pragma once

#include "geometry/affine_spd.h"
#include "geometry/hyperbolic.h"
#include "geometry/kendall.h"
#include "geometry/log_euclidean.h"
#include "geometry/rotation_matrices.h"

namespace bezier::BT_TARGET {

template <class G>
struct Type {};

// Visits all versions of one geometry. Those for a fixed size must come first, since the first that fits is used.
template <class... Versions>
void entry(int number, const char* name, auto& visit) {
  (visit(number, name, Type<Versions>()), ...);
}

// Exported programs hold the numbers, so they never change. Python's geometries know their kernels by the names.
void for_each_geometry(auto visit) {
  entry<Flat<3>, Flat<0>>(0, "flat", visit);
  entry<Sphere<3>, Sphere<0>>(1, "sphere", visit);
  entry<Quaternions>(2, "quaternions", visit);
  entry<RotationMatrices>(3, "rotation_matrices", visit);
  entry<Kendall<2>>(4, "kendall", visit);
  entry<Kendall<3>>(5, "kendall", visit);
  entry<Hyperbolic<3>, Hyperbolic<0>>(6, "hyperbolic", visit);
  entry<LogEuclidean<2>>(7, "log_euclidean", visit);
  entry<LogEuclidean<3>>(8, "log_euclidean", visit);
  entry<AffineSpd<2>>(9, "affine_spd", visit);
  entry<AffineSpd<3>>(10, "affine_spd", visit);
}

}  // namespace bezier::BT_TARGET
