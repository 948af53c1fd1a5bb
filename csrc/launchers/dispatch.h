// Turns a call's geometry number and dtype into types. A file that includes this is rebuilt whenever any geometry
// changes, so it should do little more than choose a launcher.
#pragma once

#include "calls.h"
#include "geometry/registry.h"

namespace bezier::BT_TARGET {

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
    if constexpr (kIsCuda && G::kHasTeams) geometry.team.rows = part.team_rows;
    visit(geometry);
  });
}

// On CUDA, this splits a point that is large and alone in its group over the threads of a warp: see Team. Those threads
// then count as the group's copies. Any other group is returned as it is.
inline Group split_over_warp(Group group) {
  constexpr int kLargestAlone = 256;
  if (!kIsCuda || group.copies > 1 || group.count > 1 || group.weights || group.cell <= kLargestAlone) return group;
  Part& part = group.parts[0];
  with_geometry(part, [&]<class G>(G) {
    if constexpr (G::kHasTeams) {
      part.team_rows = part.size / G::kColumns;
      part.size = int(divide_up(part.team_rows, kTeamSize)) * G::kColumns;
      part.width = group.cell = G::kColumns;
      part.pitch = kTeamSize * G::kColumns;
      group.copies = kTeamSize;
    }
  });
  return group;
}

}  // namespace bezier::BT_TARGET
