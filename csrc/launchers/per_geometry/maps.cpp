#include "launchers/maps.h"

#include "launchers/per_geometry/launchers.h"

namespace bezier::BT_TARGET {

template <class G, class V>
void MapLauncher<G, V>::add(G geometry, const MapCall& call, int part, MapRunner<V>& runner) {
  if constexpr (G::kIsChart) {
    if (call.kind == Map::kDist2) return runner.add(part, ChartDistance<G, V>{geometry});
  }
  if (call.pass == Pass::kValue) return runner.add(part, MapValue<G, V>{geometry});
  if (LossPullback<G, V>::serves(call.kind)) return runner.add(part, LossPullback<G, V>{geometry});
  TapedMapLauncher<G, V>::add(geometry, part, runner);
}

BT_INSTANTIATE_FOR_BOTH_DTYPES(MapLauncher)

}  // namespace bezier::BT_TARGET
