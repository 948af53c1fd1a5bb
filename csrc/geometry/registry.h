// The one list of geometries with kernels. Their own constants say which operators they have.
#pragma once

#include "calls.h"
#include "geometry/affine_spd.h"
#include "geometry/hyperbolic.h"
#include "geometry/kendall.h"
#include "geometry/log_euclidean.h"
#include "geometry/rotation_matrices.h"

namespace bezier::BT_TARGET {

template <class G>
struct Type {};

// One geometry in several versions, those for a fixed size first.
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

template <class G>
inline constexpr bool kHasShooting = G::kHasSasaki && !G::kConverts;

// Calls visit(geometry) with the version that serves points of this size.
void with_geometry(int wanted, int size, auto visit) {
  bool is_found = false;
  for_each_geometry([&]<class G>(int number, const char*, Type<G>) {
    if (is_found || number != wanted || (kStoredSize<G> > 0 && kStoredSize<G> != size)) return;
    is_found = true;
    visit(G(size));
  });
}

void with_geometry(const Part& part, auto visit) {
  with_geometry(part.geometry, part.size, [&]<class G>(G geometry) {
    if constexpr (kIsGrid && G::kHasTeams) geometry.team.rows = part.team_rows;
    visit(geometry);
  });
}

// On a grid, a team shares a point that is large and alone in its group. Its members are then the group's copies.
inline Group shared_out(Group group) {
  constexpr int kLargestAlone = 256;
  if (!kIsGrid || group.copies > 1 || group.count > 1 || group.weights || group.cell <= kLargestAlone) return group;
  Part& part = group.parts[0];
  with_geometry(part, [&]<class G>(G) {
    if constexpr (G::kHasTeams) {
      part.team_rows = part.size / G::kColumns;
      part.size = int(divide_up(part.team_rows, kTeamSize)) * G::kColumns;
      part.width = group.cell = G::kColumns, part.pitch = kTeamSize * G::kColumns;
      group.copies = kTeamSize;
    }
  });
  return group;
}

void with_lanes(bool is_double, auto visit) { return is_double ? visit(Lanes<double>(0)) : visit(Lanes<float>(0)); }

}  // namespace bezier::BT_TARGET
