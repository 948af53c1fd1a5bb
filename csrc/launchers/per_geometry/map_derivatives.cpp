#include "launchers/maps.h"
#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class G, class V>
void TapedMapLauncher<G, V>::add(G geometry, int part, MapRunner<V>& runner) {
  auto taped = taped_version(geometry);
  runner.add(part, TapedPullback<decltype(taped), V>{taped});
}

BT_INSTANTIATE_FOR_BOTH_DTYPES(TapedMapLauncher)

}  // namespace bezier::BT_TARGET
